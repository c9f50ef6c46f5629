//! Where a disk is in an S3 store.

use std::str::FromStr;

use crate::prelude::*;

pub const S3_SCHEME: &str = "s3://";
const ENV_QUERY: &str = "env=";
/// A key may have 1024 bytes, and the names under the prefix need some of those.
const MAX_PLACE: usize = 768;

/// `s3://BUCKET/PREFIX?env=FILE`. Which store that is in, the `AWS_*` variables say.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct BucketAddress {
    pub bucket: String,
    /// Empty, or ends with a slash.
    pub prefix: String,
    /// Has those variables, in place of the environment.
    pub env_file: Option<PathBuf>,
}

impl BucketAddress {
    /// Whether one would have the other's objects, if they were in the same store.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.bucket == other.bucket
            && (self.prefix.starts_with(&other.prefix) || other.prefix.starts_with(&self.prefix))
    }
}

/// No error quotes the text, since people put credentials in URLs.
impl FromStr for BucketAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let rest = text.strip_prefix(S3_SCHEME).ok_or("a bucket's address starts with s3://")?;
        let (place, query) = rest.split_once('?').map_or((rest, None), |(a, b)| (a, Some(b)));
        if place.contains(['@', ':']) {
            return Err(
                "an s3:// address takes no credentials and no port; set AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL",
            );
        }
        let file = |query: &str| {
            let file =
                query.strip_prefix(ENV_QUERY).filter(|it| !it.is_empty() && !it.contains('&'));
            file.map(PathBuf::from).ok_or("an s3:// address takes only ?env=FILE after its prefix")
        };
        let is_plain = |part: &str| {
            let is_allowed = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
            part.chars().all(is_allowed) && !["", ".", ".."].contains(&part)
        };
        let mut parts = place.trim_end_matches('/').split('/');
        if !parts.clone().all(is_plain) || place.len() > MAX_PLACE {
            return Err(
                "an s3:// address is s3://BUCKET/PREFIX, with only letters, digits, dots, hyphens and underscores between its slashes",
            );
        }
        let bucket = parts.next().unwrap_or_default().into();
        Ok(Self {
            bucket,
            prefix: parts.flat_map(|part| [part, "/"]).collect(),
            env_file: query.map(file).transpose()?,
        })
    }
}

impl fmt::Display for BucketAddress {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(format!("{S3_SCHEME}{}/{}", self.bucket, self.prefix).trim_end_matches('/'))?;
        self.env_file.iter().try_for_each(|file| write!(f, "?{ENV_QUERY}{}", file.display()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_has_one_spelling_and_no_secret() {
        for (text, plain) in
            [("s3://b/", "s3://b"), ("s3://b/p/q/?env=/a b", "s3://b/p/q?env=/a b")]
        {
            assert_eq!(text.parse::<BucketAddress>().unwrap().to_string(), plain);
        }
        for rest in [
            "",
            "/p",
            "b//p",
            "b/../p",
            "b/p q",
            "me:hush@b",
            "me:hu/sh@b",
            "b?key=hush",
            "b?env=",
            "b?env=f&k=hush",
        ] {
            let error = format!("{S3_SCHEME}{rest}").parse::<BucketAddress>().unwrap_err();
            assert!(!error.contains("hush"));
        }
    }
}
