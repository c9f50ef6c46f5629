//! The cluster's key: one self-signed certificate and its private key. Each end of a connection presents it, and
//! trusts nothing else.
//!
//! While the key is being changed, its file holds several. The first is presented, and all are trusted.

use std::fs;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use crate::prelude::*;
use crate::sys::{TextFile, in_words};

/// Every server goes by this name, since it is the key that says who belongs.
const NAME: &str = "coopfs";
const CERTIFICATE_END: &str = "-----END CERTIFICATE-----";
const REREAD_INTERVAL: Duration = Duration::from_secs(1);

/// None of these quotes the file.
#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("cannot use the key file {:?}: {}", .0, in_words(.1))]
    Io(PathBuf, io::Error),
    #[error("{0:?} exists already, and a cluster may depend on it; choose another name")]
    Exists(PathBuf),
    #[error("{0:?} is not a whole key file; copy it again, or make one with `coopfs keygen`")]
    Invalid(PathBuf),
}

/// Follows the changes to its file.
pub struct ClusterKey {
    path: PathBuf,
    current: Mutex<Arc<KeySet>>,
    /// When the file was last read, and whether that failed.
    last_read: Mutex<(Instant, bool)>,
}

/// What the file held at one time.
pub struct KeySet {
    certificates: Vec<CertificateDer<'static>>,
    pub client: ClientTlsConfig,
    pub server: Arc<ServerConfig>,
}

/// Shows nothing, so that it cannot be logged.
impl std::fmt::Debug for ClusterKey {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("Key")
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
        let current = Mutex::new(KeySet::read(path)?.into());
        let path = std::path::absolute(path).map_err(|error| KeyError::Io(path.into(), error))?;
        Ok(Self { path, current, last_read: Mutex::new((Instant::now(), false)) })
    }

    /// The same `Arc` for as long as the file has the same keys. A file that cannot be used changes nothing.
    pub fn current(&self) -> Arc<KeySet> {
        if let Some(mut last) =
            self.last_read.try_lock().filter(|last| last.0.elapsed() >= REREAD_INTERVAL)
        {
            let read = KeySet::read(&self.path);
            let (_, had_failed) = mem::replace(&mut *last, (Instant::now(), read.is_err()));
            match read {
                Ok(keys) if keys.certificates != self.last_seen().certificates => {
                    log::info!("the key file has changed; keys in it: {}", keys.certificates.len());
                    *self.current.lock() = keys.into();
                }
                Err(error) if !had_failed => {
                    log::warn!("keeping the keys that were read before: {error}")
                }
                _ => {}
            }
        }
        self.last_seen()
    }

    /// Like [`Self::current`], and never waits for the file.
    pub fn last_seen(&self) -> Arc<KeySet> {
        self.current.lock().clone()
    }

    /// Whether those who trust this one's keys would let in the holder of `other`.
    pub fn admits(&self, other: &Self) -> bool {
        self.current().trusts(&other.current().certificates[0])
    }
}

impl KeySet {
    pub fn trusts(&self, certificate: &CertificateDer) -> bool {
        self.certificates.iter().any(|it| **it == **certificate)
    }
    fn read(path: &Path) -> Result<Self, KeyError> {
        let failed = |error| KeyError::Io(path.into(), error);
        let file = TextFile::read(path).map_err(failed)?;
        // Files that lack their last line break may have been joined.
        let text = file.text.replace("----------", "-----\n-----");
        let keys = Self::parse(&text).ok_or_else(|| KeyError::Invalid(path.into()))?;
        file.check_private().map(|()| keys).map_err(failed)
    }

    fn parse(text: &str) -> Option<Self> {
        let certificates: Vec<_> =
            CertificateDer::pem_slice_iter(text.as_bytes()).try_collect().ok()?;
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let mut roots = RootCertStore::empty();
        certificates.iter().try_for_each(|it| roots.add(it.clone())).ok()?;
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])
            .ok()?
            .with_client_cert_verifier(verifier.build().ok()?)
            .with_single_cert(
                vec![certificates.first()?.clone()],
                PrivateKeyDer::from_pem_slice(text.as_bytes()).ok()?,
            )
            .ok()?;
        server.alpn_protocols = vec![b"h2".to_vec()];
        let client = ClientTlsConfig::new()
            .domain_name(NAME)
            .ca_certificate(Certificate::from_pem(text))
            .identity(Identity::from_pem(text.split_inclusive(CERTIFICATE_END).next()?, text));
        Some(Self { certificates, client, server: server.into() })
    }
}
