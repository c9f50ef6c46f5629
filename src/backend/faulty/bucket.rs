//! An S3 bucket in memory, with the habits that real stores are allowed or known to have: short and empty pages,
//! writes that fail and yet land, now or later, and an `If-Match` that passes where there is no object.

use http::{HeaderMap, Method, Response, request};
use http_body_util::BodyExt;
use object_store::client::HttpRequest;

use crate::prelude::*;

const PAGE: usize = 5;
const DATE: &str = "Thu, 01 Jan 2026 00:00:00 GMT";

#[derive(Clone, Default)]
pub struct FakeBucket {
    pub objects: BTreeMap<String, Bytes>,
    pub archived: BTreeSet<String>,
    pub is_deleted: bool,
    pub is_read_only: bool,
    /// A header that it takes no notice of.
    pub ignores: Option<&'static str>,
    /// It answers this many requests with 503.
    pub slow_downs: usize,
    /// Each with the number of the request that it lands before.
    pub delayed: Vec<(u64, BucketRequest)>,
    pub requests: u64,
}

#[derive(Clone)]
pub struct BucketRequest {
    pub method: Method,
    pub key: String,
    query: BTreeMap<String, String>,
    headers: HeaderMap,
    body: Bytes,
}

impl BucketRequest {
    pub async fn read(request: HttpRequest) -> Self {
        let (request::Parts { method, uri, headers, .. }, body) = request.into_parts();
        let pairs = uri
            .query()
            .into_iter()
            .flat_map(|query| query.split('&'))
            .filter_map(|it| it.split_once('='));
        let query = pairs.map(|(name, value)| (name.into(), value.replace("%2F", "/"))).collect();
        let key = uri.path().splitn(3, '/').nth(2).unwrap_or_default().into();
        Self { method, key, query, headers, body: body.collect().await.unwrap().to_bytes() }
    }
}

fn etag(bytes: &[u8]) -> String {
    format!("\"{:x}\"", twox_hash::XxHash3_64::oneshot(bytes))
}

pub fn failure(status: u16, code: &str) -> Response<Bytes> {
    let body =
        format!("<Error><Code>{code}</Code><Message>It was signed with hush.</Message></Error>");
    Response::builder().status(status).body(body.into()).unwrap()
}

impl FakeBucket {
    pub fn answer(&mut self, request: &BucketRequest) -> Response<Bytes> {
        self.requests += 1;
        self.land_delayed(self.requests);
        if let Some(left) = self.slow_downs.checked_sub(1) {
            self.slow_downs = left;
            return failure(503, "SlowDown");
        }
        self.carry_out(request)
    }

    pub fn land_delayed(&mut self, up_to: u64) {
        for (_, late) in self.delayed.extract_if(.., |(due, _)| *due <= up_to).collect_vec() {
            self.carry_out(&late);
        }
    }

    fn carry_out(
        &mut self,
        BucketRequest { method, key, query, headers, body }: &BucketRequest,
    ) -> Response<Bytes> {
        let header = |name| {
            headers.get(name).filter(|_| self.ignores != Some(name)).map(|it| it.to_str().unwrap())
        };
        let (found, reply) = (self.objects.get(key).cloned(), Response::builder());
        match (method.as_str(), found) {
            _ if self.is_deleted => return failure(404, "NoSuchBucket"),
            ("PUT" | "DELETE", _) if self.is_read_only => return failure(403, "AccessDenied"),
            ("GET", _) if !query.is_empty() => reply.body(self.list(query).into()),
            ("GET", None) => return failure(404, "NoSuchKey"),
            ("GET", _) if self.archived.contains(key) => return failure(403, "InvalidObjectState"),
            ("GET", Some(bytes)) => {
                let reply = reply.header("etag", etag(&bytes)).header("last-modified", DATE);
                match header("range").map(|it| {
                    it[6..]
                        .split('-')
                        .map(|it| it.parse::<usize>().unwrap())
                        .collect_tuple()
                        .unwrap()
                }) {
                    None => reply.header("content-length", bytes.len()).body(bytes),
                    Some((first, _)) if first >= bytes.len() => {
                        return failure(416, "InvalidRange");
                    }
                    Some((first, last)) => {
                        let last = last.min(bytes.len() - 1);
                        let reply = reply.status(206).header(
                            "content-range",
                            format!("bytes {first}-{last}/{}", bytes.len()),
                        );
                        reply
                            .header("content-length", last + 1 - first)
                            .body(bytes.slice(first..=last))
                    }
                }
            }
            ("PUT", Some(old))
                if header("if-none-match").is_some()
                    || header("if-match").is_some_and(|it| it != etag(&old)) =>
            {
                return failure(412, "PreconditionFailed");
            }
            ("PUT", _) => {
                self.objects.insert(key.clone(), body.clone());
                self.archived.remove(key);
                reply.header("etag", etag(body)).body(Bytes::new())
            }
            _ => {
                self.objects.remove(key);
                reply.status(204).body(Bytes::new())
            }
        }
        .unwrap()
    }

    fn list(&self, query: &BTreeMap<String, String>) -> String {
        let get = |name| query.get(name).map_or("", String::as_str);
        let (prefix, after) = (get("prefix"), get("start-after").max(get("continuation-token")));
        let keys = self.objects.keys().filter(|key| key.starts_with(prefix));
        let names = keys.map(|key| {
            match key[prefix.len()..].find('/').filter(|_| get("delimiter") == "/") {
                Some(slash) => &key[..=prefix.len() + slash],
                None => key,
            }
        });
        let mut names = names.dedup().filter(|&name| name > after).peekable();
        let page = names
            .by_ref()
            .take(if self.requests.is_multiple_of(7) { 0 } else { PAGE })
            .collect_vec();
        let (folders, objects): (Vec<&str>, Vec<_>) =
            page.iter().partition(|name| name.ends_with('/'));
        let folders = folders
            .iter()
            .map(|it| format!("<CommonPrefixes><Prefix>{it}</Prefix></CommonPrefixes>"));
        let object = |key| {
            format!(
                "<Contents><Key>{key}</Key><Size>1</Size><LastModified>2026-01-01T00:00:00Z</LastModified></Contents>"
            )
        };
        let token = |_| {
            format!(
                "<NextContinuationToken>{}</NextContinuationToken>",
                page.last().unwrap_or(&after.max("-"))
            )
        };
        format!(
            "<ListBucketResult>{}</ListBucketResult>",
            objects.iter().map(object).chain(folders).chain(names.peek().map(token)).join("")
        )
    }
}
