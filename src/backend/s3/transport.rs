//! Counts each request that goes to a store, retries included, since that is what a bill counts.

use http::Method;
use http::header::CONTENT_LENGTH;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};

use crate::prelude::*;
use crate::sys::{IoStats, Operation};

/// Wraps a connector, and then each client that it makes.
pub struct Counted<T>(pub T, pub IoStats);

impl<T> fmt::Debug for Counted<T> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Counted")
    }
}

impl HttpConnector for Counted<Arc<dyn HttpConnector>> {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(Counted(self.0.connect(options)?, self.1.clone())))
    }
}

#[async_trait::async_trait]
impl HttpService for Counted<HttpClient> {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let timer = self.1.begin(match *request.method() {
            Method::GET if request.uri().query().is_none() => Operation::Read,
            Method::PUT => Operation::Write,
            _ => Operation::Other,
        });
        let sent = request.body().content_length();
        let response = self.0.execute(request).await.map_err(|error| match error.kind() {
            // The client would try again for a long time. The pool does better to go on without this disk.
            HttpErrorKind::Connect => HttpError::new(HttpErrorKind::Unknown, error),
            _ => error,
        })?;
        let received =
            response.headers().get(CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
        timer.add_bytes(sent.saturating_add(received.unwrap_or(0)));
        Ok(response)
    }
}
