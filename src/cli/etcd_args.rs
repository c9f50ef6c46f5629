//! The flags of `mount` that say where etcd is. etcdctl's variables stand in for them.

use anyhow::{Context, Result};
use clap::Args;

use super::text::UsageError;
use crate::crypto::Passphrase;
use crate::daemon::{EtcdCluster, EtcdOptions};
use crate::prelude::*;
use crate::sys::as_self;

#[derive(Args)]
pub struct EtcdArgs {
    /// Write only while elected in this etcd cluster, and follow otherwise
    #[arg(long, value_name = "URL,URL...", value_delimiter = ',', conflicts_with = "follow")]
    etcd: Vec<String>,
    /// The certificates that etcd's own must be signed by
    #[arg(long, value_name = "FILE", env = "ETCDCTL_CACERT")]
    etcd_cacert: Option<PathBuf>,
    /// A certificate to show to etcd
    #[arg(long, value_name = "FILE", env = "ETCDCTL_CERT")]
    etcd_cert: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, value_name = "FILE", env = "ETCDCTL_KEY")]
    etcd_key: Option<PathBuf>,
    /// The user to log in to etcd as
    #[arg(long, value_name = "NAME", env = "ETCDCTL_USER", hide_env_values = true)]
    etcd_user: Option<String>,
    /// A file with that user's password, in place of ETCDCTL_PASSWORD
    #[arg(long, value_name = "FILE")]
    etcd_password_file: Option<PathBuf>,
}

impl EtcdArgs {
    pub fn is_given(&self) -> bool {
        !self.etcd.is_empty()
    }

    pub fn cluster(&self) -> Result<Option<EtcdCluster>> {
        if !self.is_given() {
            return Ok(None);
        }
        if self.etcd_cert.is_some() != self.etcd_key.is_some() {
            return Err(UsageError("--etcd-cert and --etcd-key go together".into()).into());
        }
        let identity = self.etcd_cert.clone().zip(self.etcd_key.clone());
        let user = self.etcd_user.as_deref().map(|user| self.login(user)).transpose()?;
        EtcdCluster::new(EtcdOptions {
            endpoints: self.etcd.clone(),
            cacert: self.etcd_cacert.clone(),
            identity,
            user,
        })
        .map(Some)
    }

    fn login(&self, user: &str) -> Result<(String, String)> {
        let password = match (
            &self.etcd_password_file,
            std::env::var("ETCDCTL_PASSWORD"),
            user.split_once(':'),
        ) {
            (Some(path), ..) => {
                let read = as_self(|| File::open(path)).and_then(Passphrase::read);
                let read = read.with_context(|| format!("cannot use the password in {path:?}"))?;
                String::from_utf8_lossy(read.as_bytes()).into_owned()
            }
            (None, Ok(password), _) => password,
            (None, Err(_), Some((name, password))) => return Ok((name.into(), password.into())),
            (None, Err(_), None) => {
                return Err(UsageError("etcd's user needs a password; give --etcd-password-file, or set ETCDCTL_PASSWORD".into()).into());
            }
        };
        Ok((user.into(), password))
    }
}
