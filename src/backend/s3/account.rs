//! The store that a bucket is in, and the credentials for it, from the usual `AWS_*` variables.

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey, S3ConditionalPut};
use object_store::{Certificate, ClientOptions};

use crate::format::BucketAddress;
use crate::prelude::*;
use crate::sys::{TextFile, in_words};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const KEYS: [&str; 2] = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"];
/// Set to false, it lets the client ask the machine's metadata service for credentials.
const METADATA_DISABLED: &str = "AWS_EC2_METADATA_DISABLED";
/// Each group names a source of credentials, which the client prefers to the metadata service.
const SOURCES: [&[&str]; 4] = [
    &KEYS,
    &["AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"],
    &["AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"],
    &["AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"],
];

/// It has no `Debug`, and none of its errors quotes a value.
#[derive(PartialEq)]
pub struct Account(BTreeMap<String, String>);

impl Account {
    pub fn of(address: &BucketAddress) -> Result<Self, String> {
        let Some(path) = &address.env_file else {
            let text = |(name, value): (OsString, OsString)| {
                name.into_string().ok().zip(value.into_string().ok())
            };
            return Self::new(std::env::vars_os().filter_map(text));
        };
        let read = || {
            let file = TextFile::read(path)
                .and_then(|file| file.check_private().map(|()| file))
                .map_err(in_words)?;
            let variables: Result<Vec<_>, _> =
                dotenvy::from_read_iter(file.text.as_bytes()).collect();
            Self::new(variables.map_err(|_| "each line must be NAME=VALUE, with a value that has spaces or signs in single quotes")?)
        };
        read().map_err(|why| format!("in {path:?}: {why}"))
    }

    pub fn new(variables: impl IntoIterator<Item = (String, String)>) -> Result<Self, String> {
        let tidied = variables
            .into_iter()
            .map(|(name, value)| (name.to_ascii_uppercase(), value.trim().to_owned()));
        let account = Self(
            tidied.filter(|(name, value)| name.starts_with("AWS_") && !value.is_empty()).collect(),
        );
        let has_source =
            SOURCES.iter().any(|names| names.iter().all(|name| account.get(name).is_some()));
        if !has_source
            && !account.get(METADATA_DISABLED).is_some_and(|it| it.eq_ignore_ascii_case("false"))
        {
            let missing = KEYS.iter().filter(|name| account.get(name).is_none()).join(" and ");
            return Err(format!(
                "there are no credentials; set {missing}, or {METADATA_DISABLED}=false for those of this machine's role"
            ));
        }
        if let Some((name, _)) =
            account.0.iter().find(|(_, value)| value.chars().any(char::is_control))
        {
            return Err(format!("{name} has a line break or a control character in it"));
        }
        let is_sound = |url: http::Uri| {
            matches!(url.scheme_str(), Some("http" | "https")) && url.query().is_none()
        };
        match account.endpoint() {
            Some(url) if url.contains('@') || !url.parse().is_ok_and(is_sound) => {
                Err("AWS_ENDPOINT_URL must be like https://HOST:PORT, with no credentials in it"
                    .into())
            }
            _ => Ok(account),
        }
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    fn endpoint(&self) -> Option<&str> {
        ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"]
            .iter()
            .find_map(|name| self.get(name))
    }

    fn region(&self) -> &str {
        self.get("AWS_REGION").or(self.get("AWS_DEFAULT_REGION")).unwrap_or("us-east-1")
    }

    /// Buckets with the same one would fail together.
    pub fn store_name(&self) -> String {
        let authority = self
            .endpoint()
            .and_then(|url| Some(url.parse::<http::Uri>().ok()?.authority()?.to_string()));
        authority.unwrap_or_else(|| format!("s3.{}.amazonaws.com", self.region()))
    }

    pub fn builder(&self, bucket: &str) -> Result<AmazonS3Builder, String> {
        let is_plain = self.endpoint().is_some_and(|url| url.starts_with("http://"));
        // Each call has a deadline of its own.
        let mut options = ClientOptions::new()
            .with_allow_http(is_plain)
            .with_connect_timeout(CONNECT_TIMEOUT)
            .with_timeout_disabled();
        if let Some(path) = self.get("AWS_CA_BUNDLE") {
            let file = TextFile::read(path.as_ref())
                .map_err(|error| format!("cannot use AWS_CA_BUNDLE: {}", in_words(error)))?;
            let found =
                Certificate::from_pem_bundle(file.text.as_bytes()).ok().filter(|it| !it.is_empty());
            options = found
                .ok_or("AWS_CA_BUNDLE holds no certificate")?
                .into_iter()
                .fold(options, ClientOptions::with_root_certificate);
        }
        let known = self.0.iter().filter_map(|(name, value)| {
            Some((name.to_ascii_lowercase().parse::<AmazonS3ConfigKey>().ok()?, value))
        });
        let builder = known
            .fold(AmazonS3Builder::new().with_client_options(options), |builder, (key, value)| {
                builder.with_config(key, value)
            });
        Ok(builder
            .with_bucket_name(bucket)
            .with_region(self.region())
            .with_conditional_put(S3ConditionalPut::ETagMatch))
    }
}
