//! Where a server is.

use std::str::FromStr;

use http::uri::Authority;

use crate::prelude::*;

const SCHEME: &str = "coopfs://";
/// A host's name, a colon and a port.
const MAX_LEN: usize = 260;

/// `coopfs://HOST:PORT`. The other servers must be able to use it too.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, derive_more::Display)]
#[display("{SCHEME}{_0}")]
#[serde(try_from = "String", into = "String")]
pub struct Address(Authority);

impl Address {
    pub fn host_and_port(&self) -> &str {
        self.0.as_str()
    }

    pub fn host(&self) -> &str {
        self.0.host()
    }

    pub fn uri(&self) -> String {
        format!("https://{}", self.0)
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let rest = text.strip_prefix(SCHEME).filter(|rest| rest.len() <= MAX_LEN);
        let rest = rest.filter(|rest| !rest.contains('@')).map(|rest| rest.trim_end_matches('/'));
        let authority = rest.and_then(|rest| rest.to_ascii_lowercase().parse::<Authority>().ok());
        let is_whole = |found: &Authority| !found.host().is_empty() && found.port_u16() > Some(0);
        let wrong = || {
            format!(
                "{text:?} is neither a directory nor of the form {SCHEME}HOST:PORT or s3://BUCKET/PREFIX"
            )
        };
        authority.filter(is_whole).map(Self).ok_or_else(wrong)
    }
}

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Address> for String {
    fn from(address: Address) -> Self {
        address.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_host_and_a_port_are_taken() {
        for (text, plain) in [
            ("coopfs://Nas-1:7400/", "coopfs://nas-1:7400"),
            ("coopfs://[::1]:1", "coopfs://[::1]:1"),
        ] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), plain);
        }
        for rest in ["", "a", "a:", ":1", "a:0", "a:70000", "a:1/dir", "me@a:1", "a b:1", "a:1?x"] {
            assert!(format!("{SCHEME}{rest}").parse::<Address>().is_err(), "{rest}");
        }
        assert!("s3://a:1".parse::<Address>().is_err());
    }
}
