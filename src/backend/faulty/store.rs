//! Takes an S3 client's requests to a [`Medium`], with the faults of a [`FaultPlan`].

use http::Method;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};

use super::bucket::{BucketRequest, failure};
use super::medium::Medium;
use super::plan::FaultPlan;
use crate::prelude::*;

/// The write that a crash interrupts lands within this many requests of other processes.
const MAX_DELAY: u64 = 40;

#[derive(Clone)]
pub struct FaultyStore(pub Arc<Mutex<Medium>>, pub Arc<FaultPlan>);

impl fmt::Debug for FaultyStore {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("FaultyStore")
    }
}

impl HttpConnector for FaultyStore {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait::async_trait]
impl HttpService for FaultyStore {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (Self(medium, plan), request) = (self, BucketRequest::read(request).await);
        let (medium, cut) = (
            &mut *medium.lock(),
            HttpError::new(HttpErrorKind::Connect, io::Error::other("it is cut off")),
        );
        if medium.unplugged || plan.has_crashed() {
            return Err(cut);
        }
        let (writes, bucket) = (request.method != Method::GET, &mut medium.bucket);
        let response = match plan.call(writes) {
            Ok(()) => bucket.answer(&request),
            Err(_) if plan.has_crashed() => {
                bucket
                    .delayed
                    .push((bucket.requests + 1 + bucket.requests * 7 % MAX_DELAY, request));
                return Err(cut);
            }
            Err(_) => (bucket.answer(&request), failure(500, "InternalError")).1,
        };
        Ok(response.map(Into::into))
    }
}
