//! Serves `GET /metrics`, one request to a connection.

use anyhow::{Context, Result};
use http::header::CONTENT_TYPE;
use http::{Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};

use crate::prelude::*;

const MAX_REQUEST: usize = 8 << 10;
/// Any further connection is closed unanswered.
const MAX_CONNECTIONS: usize = 8;
/// The longest life of a connection.
const TIMEOUT: Duration = Duration::from_secs(5);

type Render = Arc<dyn Fn() -> Result<String> + Send + Sync>;

pub struct Exporter {
    listener: TcpListener,
    runtime: Runtime,
}

impl Exporter {
    pub fn bind(address: &str) -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let context = || format!("cannot serve metrics on {address:?}; give a free HOST:PORT");
        let listener = runtime.block_on(TcpListener::bind(address)).with_context(context)?;
        log::info!("serving metrics on {}", listener.local_addr()?);
        Ok(Self { listener, runtime })
    }

    /// Goes on until the process ends.
    pub fn serve(self, render: Render) -> io::Result<()> {
        let thread = thread::Builder::new().name("metrics".into());
        thread.spawn(move || self.runtime.block_on(accept(self.listener, render))).map(drop)
    }
}

async fn accept(listener: TcpListener, render: Render) {
    loop {
        match listener.accept().await {
            // Each connection holds a clone.
            Ok((stream, _)) if Arc::strong_count(&render) <= MAX_CONNECTIONS => {
                let render = render.clone();
                let service = hyper::service::service_fn(move |request| {
                    std::future::ready(answer(&request, &render))
                });
                let mut http = http1::Builder::new();
                http.keep_alive(false).half_close(true).max_buf_size(MAX_REQUEST);
                let connection = http.serve_connection(TokioIo::new(stream), service);
                tokio::spawn(tokio::time::timeout(TIMEOUT, connection));
            }
            Ok(_) => {}
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

fn answer(request: &Request<Incoming>, render: &Render) -> http::Result<Response<String>> {
    let (code, body) = match (request.method(), request.uri().path()) {
        (&Method::GET, "/metrics") => match render() {
            Ok(text) => (StatusCode::OK, text),
            Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{error:#}\n")),
        },
        (&Method::GET, _) => (StatusCode::NOT_FOUND, "the metrics are at /metrics\n".into()),
        _ => (StatusCode::METHOD_NOT_ALLOWED, String::new()),
    };
    let kind = format!("{}; charset=utf-8", prometheus::TEXT_FORMAT);
    Response::builder().status(code).header(CONTENT_TYPE, kind).body(body)
}
