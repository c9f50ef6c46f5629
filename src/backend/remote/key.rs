//! The cluster's key: one self-signed certificate and its private key. Each end of a connection
//! presents it, and trusts nothing else.

use std::fs;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use crate::prelude::*;

/// Every server goes by this name, since it is the key that says who belongs.
const NAME: &str = "coopfs";
const MAX_BYTES: u64 = 64 << 10;

/// None of these quotes the file.
#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("cannot use the key file {0:?}: {1}")]
    Io(PathBuf, io::Error),
    #[error("{0:?} exists already, and a cluster may depend on it; choose another name")]
    Exists(PathBuf),
    #[error("anyone can read the key file {0:?}; run `chmod 600` on it")]
    Public(PathBuf),
    #[error("{0:?} is not a whole key file; copy it again, or make one with `coopfs keygen`")]
    Invalid(PathBuf),
    #[error("the key file {0:?} is saved as UTF-16; save it as UTF-8, or copy it again")]
    Utf16(PathBuf),
}

pub struct ClusterKey {
    certificate: CertificateDer<'static>,
    pub client: ClientTlsConfig,
    pub server: Arc<ServerConfig>,
}

/// Shows nothing, so that it cannot be logged.
impl std::fmt::Debug for ClusterKey {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("Key")
    }
}

impl PartialEq for ClusterKey {
    fn eq(&self, other: &Self) -> bool {
        self.certificate == other.certificate
    }
}

impl ClusterKey {
    pub fn generate(path: &Path) -> Result<(), KeyError> {
        let failed = |error| KeyError::Io(path.into(), error);
        let made = rcgen::generate_simple_self_signed([NAME.into()]);
        let made = made.map_err(|error| failed(io::Error::other(error)))?;
        let mut file = match File::options().write(true).create_new(true).mode(0o600).open(path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                Err(KeyError::Exists(path.into()))
            }
            opened => opened.map_err(failed),
        }?;
        let text = made.cert.pem() + &made.signing_key.serialize_pem();
        let written = file.write_all(text.as_bytes()).and_then(|()| file.sync_all());
        written.inspect_err(|_| drop(fs::remove_file(path))).map_err(failed)
    }

    pub fn load(path: &Path) -> Result<Self, KeyError> {
        let mut text = Vec::new();
        let read = File::open(path).and_then(|file| {
            (&file).take(MAX_BYTES).read_to_end(&mut text)?;
            file.metadata()
        });
        let found = read.map_err(|error| KeyError::Io(path.into(), error))?;
        // Either byte of each character is a zero there.
        if text.iter().filter(|&&byte| byte == 0).count() > text.len() / 3 && text.contains(&b'-') {
            return Err(KeyError::Utf16(path.into()));
        }
        let key = Self::parse(&text).ok_or_else(|| KeyError::Invalid(path.into()))?;
        if found.mode() & 0o004 == 0 { Ok(key) } else { Err(KeyError::Public(path.into())) }
    }

    fn parse(text: &[u8]) -> Option<Self> {
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
        // A key that is pasted from a page or a playbook is often indented.
        let text =
            &text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).collect_vec().join(&b'\n');
        let certificate = CertificateDer::from_pem_slice(text).ok()?;
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let mut roots = RootCertStore::empty();
        roots.add(certificate.clone()).ok()?;
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])
            .ok()?
            .with_client_cert_verifier(verifier.build().ok()?)
            .with_single_cert(vec![certificate.clone()], PrivateKeyDer::from_pem_slice(text).ok()?)
            .ok()?;
        server.alpn_protocols = vec![b"h2".to_vec()];
        let client = ClientTlsConfig::new()
            .domain_name(NAME)
            .ca_certificate(Certificate::from_pem(text))
            .identity(Identity::from_pem(text, text));
        Some(Self { certificate, client, server: server.into() })
    }
}
