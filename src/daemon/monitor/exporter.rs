//! Serves `GET /metrics`, one request to a connection.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::metrics;
use crate::daemon::status::Status;

const MAX_REQUEST: usize = 8 << 10;
const MAX_HEADERS: usize = 64;
/// Past this, connections are closed unanswered.
const MAX_CONNECTIONS: usize = 8;
/// For the whole of a request, and for each write of its answer.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Exporter(TcpListener);

impl Exporter {
    pub fn bind(address: &str) -> Result<Self> {
        let context = || format!("cannot serve metrics on {address:?}; give a free HOST:PORT");
        let listener = TcpListener::bind(address).with_context(context)?;
        log::info!("serving metrics on {}", listener.local_addr()?);
        Ok(Self(listener))
    }

    /// Goes on until the process ends.
    pub fn serve(
        self,
        status: impl Fn() -> Result<Status> + Send + Sync + 'static,
    ) -> io::Result<()> {
        let status = Arc::new(status);
        let accept = move || {
            for stream in self.0.incoming() {
                match stream {
                    // Each connection's thread holds a clone.
                    Ok(stream) if Arc::strong_count(&status) <= MAX_CONNECTIONS => {
                        let status = status.clone();
                        let _ = thread::Builder::new().spawn(move || answer(stream, &*status));
                    }
                    Ok(_) => {}
                    Err(_) => thread::sleep(Duration::from_millis(100)),
                }
            }
        };
        thread::Builder::new().name("metrics".into()).spawn(accept).map(drop)
    }
}

fn answer(mut stream: TcpStream, status: &dyn Fn() -> Result<Status>) -> io::Result<()> {
    let (code, body) = match read_request(&mut stream)? {
        None => ("400 Bad Request", String::new()),
        Some((method, _)) if method != "GET" => ("405 Method Not Allowed", String::new()),
        Some((_, path)) if path.split('?').next() != Some("/metrics") => {
            ("404 Not Found", "the metrics are at /metrics\n".into())
        }
        Some(_) => match status().and_then(|status| Ok(metrics::render(&status)?)) {
            Ok(text) => ("200 OK", text),
            Err(error) => ("503 Service Unavailable", format!("{error:#}\n")),
        },
    };
    let head = format!(
        "HTTP/1.1 {code}\r\nContent-Type: {}; charset=utf-8\r\nContent-Length: {}\r\n\
         Connection: close\r\n\r\n",
        prometheus::TEXT_FORMAT,
        body.len()
    );
    stream.set_write_timeout(Some(PATIENCE))?;
    stream.write_all((head + &body).as_bytes())
}

/// The method and the path, unless it is not HTTP or too long.
fn read_request(stream: &mut TcpStream) -> io::Result<Option<(String, String)>> {
    let (mut bytes, mut len, started) = ([0; MAX_REQUEST], 0, Instant::now());
    loop {
        // A timeout of zero is an error, which ends the connection.
        stream.set_read_timeout(Some(PATIENCE.saturating_sub(started.elapsed())))?;
        let count = stream.read(&mut bytes[len..])?;
        len += count;
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&bytes[..len]) {
            Ok(httparse::Status::Complete(_)) => {
                return Ok(request.method.map(Into::into).zip(request.path.map(Into::into)));
            }
            Ok(httparse::Status::Partial) if count > 0 && len < MAX_REQUEST => {}
            Ok(httparse::Status::Partial) | Err(_) => return Ok(None),
        }
    }
}
