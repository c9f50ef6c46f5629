//! The few calls of etcd's v3 API that an election takes. Their messages are declared here, with only the
//! fields that are used, since generated clients need `protoc` to build.

use anyhow::{Context, Result, anyhow, ensure};
use http::uri::PathAndQuery;
use prost::Message;
use tonic::client::Grpc;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Code, Status};
use tonic_prost::ProstCodec;

use crate::backend::cause;
use crate::prelude::*;
use crate::sys::{TextFile, as_self};

/// Short enough to try two more members before a lease ends.
const TIMEOUT: Duration = Duration::from_millis(1500);
const UNTRUSTED: &str =
    "its certificate is not trusted, or is for another name; give --etcd-cacert";

/// As etcdctl takes them.
pub struct EtcdOptions {
    pub endpoints: Vec<String>,
    pub cacert: Option<PathBuf>,
    /// A certificate's file, and its key's.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// A name and its password.
    pub user: Option<(String, String)>,
}

/// Where etcd's members are, and how to get in.
pub struct EtcdCluster {
    pub members: Vec<Endpoint>,
    user: Option<(String, String)>,
}

#[derive(Clone, Copy, PartialEq)]
pub struct LeaseId(i64);

/// A connection to one member.
#[derive(Clone)]
pub struct Etcd {
    channel: Channel,
    token: Option<AsciiMetadataValue>,
}

#[derive(Debug, thiserror::Error)]
pub enum EtcdError {
    #[error("etcd refuses: {0}")]
    Refused(String),
    #[error("{0}")]
    Unreachable(String),
}

#[derive(Clone, Message)]
struct Login {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(string, tag = "2")]
    password: String,
}

#[derive(Clone, Message)]
struct Token {
    #[prost(string, tag = "2")]
    token: String,
}

#[derive(Clone, Message)]
struct Lease {
    #[prost(int64, tag = "2")]
    id: i64,
    #[prost(int64, tag = "3")]
    seconds_left: i64,
}

#[derive(Clone, Message)]
struct Campaign {
    #[prost(string, tag = "1")]
    election: String,
    #[prost(int64, tag = "2")]
    lease: i64,
    #[prost(string, tag = "3")]
    candidate: String,
}

#[derive(Clone, Message)]
struct Leader {
    #[prost(message, optional, tag = "2")]
    entry: Option<LeaderEntry>,
}

#[derive(Clone, Message)]
struct LeaderEntry {
    #[prost(int64, tag = "6")]
    lease: i64,
}

#[derive(Clone, Message)]
struct KeyRange {
    #[prost(string, tag = "1")]
    start: String,
    #[prost(string, tag = "2")]
    end: String,
    #[prost(bool, tag = "9")]
    count_only: bool,
}

#[derive(Clone, Message)]
struct KeyCount {
    #[prost(int64, tag = "4")]
    count: i64,
}

fn read_pem(path: &Path) -> Result<String> {
    let TextFile { text, .. } =
        as_self(|| TextFile::read(path)).with_context(|| format!("cannot use {path:?}"))?;
    ensure!(text.lines().any(|line| line.starts_with("-----BEGIN ")), "{path:?} is no PEM file");
    Ok(text)
}

impl EtcdCluster {
    pub fn new(EtcdOptions { endpoints, cacert, identity, user }: EtcdOptions) -> Result<Self> {
        let has_tls_files = cacert.is_some() || identity.is_some();
        let mut tls = match cacert {
            Some(path) => {
                ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read_pem(&path)?))
            }
            None => ClientTlsConfig::new().with_native_roots(),
        };
        if let Some((certificate, key)) = identity {
            tls = tls.identity(Identity::from_pem(read_pem(&certificate)?, read_pem(&key)?));
        }
        let member = |typed: &str| {
            let scheme = if has_tls_files { "https" } else { "http" };
            let url =
                if typed.contains("://") { typed.into() } else { format!("{scheme}://{typed}") };
            ensure!(!url.contains('@'), "an address of etcd takes no user; give --etcd-user");
            let endpoint = Endpoint::from_shared(url).ok().filter(|it| it.uri().port().is_some());
            let endpoint =
                endpoint.filter(|it| matches!(it.uri().scheme_str(), Some("http" | "https")));
            let endpoint = endpoint.with_context(|| {
                format!("{typed:?} is no address of etcd, such as https://HOST:2379")
            })?;
            let endpoint = endpoint.connect_timeout(TIMEOUT).tcp_nodelay(true);
            match endpoint.uri().scheme_str() {
                Some("https") => endpoint.tls_config(tls.clone()).map_err(|error| {
                    anyhow!("cannot use etcd's certificates: {}", cause(&error, UNTRUSTED))
                }),
                _ => Ok(endpoint),
            }
        };
        Ok(Self {
            members: endpoints.iter().map(|typed| member(typed.trim())).try_collect()?,
            user,
        })
    }

    pub async fn connect(&self, member: &Endpoint) -> Result<Etcd, EtcdError> {
        let mut etcd = Etcd { channel: member.connect_lazy(), token: None };
        if let Some((name, password)) = self.user.clone() {
            etcd.token = match etcd
                .call("/etcdserverpb.Auth/Authenticate", Login { name, password })
                .await
            {
                Err(EtcdError::Refused(why)) if why.contains("not enabled") => None,
                answer => answer.map(|Token { token }| token.parse().ok())?,
            };
        }
        Ok(etcd)
    }
}

impl Etcd {
    /// A request whose first field is all that it needs is given as that field's value.
    async fn call_until_done<A: Message + Default + 'static>(
        &self,
        method: &'static str,
        request: impl Message + 'static,
    ) -> Result<A, EtcdError> {
        let (mut grpc, mut request) =
            (Grpc::new(self.channel.clone()), tonic::Request::new(request));
        self.token
            .iter()
            .for_each(|token| _ = request.metadata_mut().insert("token", token.clone()));
        grpc.ready().await.map_err(|error| EtcdError::Unreachable(cause(&error, UNTRUSTED)))?;
        let answer =
            grpc.unary(request, PathAndQuery::from_static(method), ProstCodec::default()).await;
        answer.map(tonic::Response::into_inner).map_err(EtcdError::of)
    }

    async fn call<A: Message + Default + 'static>(
        &self,
        method: &'static str,
        request: impl Message + 'static,
    ) -> Result<A, EtcdError> {
        let answer = tokio::time::timeout(TIMEOUT, self.call_until_done(method, request)).await;
        answer.unwrap_or_else(|_| Err(EtcdError::Unreachable("it does not answer".into())))
    }

    pub async fn grant(&self, lifetime: Duration) -> Result<LeaseId, EtcdError> {
        let granted = self.call("/etcdserverpb.Lease/LeaseGrant", lifetime.as_secs() as i64).await;
        granted.map(|Lease { id, .. }| LeaseId(id))
    }

    /// Returns false if the lease has ended.
    pub async fn renew(&self, LeaseId(id): LeaseId) -> Result<bool, EtcdError> {
        self.call("/etcdserverpb.Lease/LeaseKeepAlive", id)
            .await
            .map(|lease: Lease| lease.seconds_left > 0)
    }

    pub async fn revoke(&self, LeaseId(id): LeaseId) -> Result<(), EtcdError> {
        self.call("/etcdserverpb.Lease/LeaseRevoke", id).await
    }

    /// Waits in line, and returns once it is first. Giving up leaves the line.
    pub async fn campaign(
        self,
        election: String,
        LeaseId(lease): LeaseId,
        candidate: String,
    ) -> Result<(), EtcdError> {
        self.call_until_done(
            "/v3electionpb.Election/Campaign",
            Campaign { election, lease, candidate },
        )
        .await
    }

    /// How many are in line, with the leader.
    pub async fn candidates(&self, election: &str) -> Result<i64, EtcdError> {
        // Their keys start with a slash, and the next character is the digit.
        let range = KeyRange {
            start: format!("{election}/"),
            end: format!("{election}0"),
            count_only: true,
        };
        self.call("/etcdserverpb.KV/Range", range).await.map(|KeyCount { count }| count)
    }

    pub async fn leader(&self, election: &str) -> Result<Option<LeaseId>, EtcdError> {
        match self.call("/v3electionpb.Election/Leader", election.to_owned()).await {
            Err(EtcdError::Unreachable(why)) if why == "election: no leader" => Ok(None),
            answer => answer.map(|Leader { entry }| entry.map(|it| LeaseId(it.lease))),
        }
    }
}

impl EtcdError {
    fn of(status: Status) -> Self {
        // The election's calls pass on the errors of others, without their codes.
        let is_about_users = ["permission denied", "user name is empty"]
            .iter()
            .any(|it| status.message().contains(it));
        match status.code() {
            Code::InvalidArgument
            | Code::PermissionDenied
            | Code::FailedPrecondition
            | Code::Unimplemented => Self::Refused(status.message().into()),
            _ if is_about_users => Self::Refused(status.message().into()),
            _ if std::error::Error::source(&status).is_some() => {
                Self::Unreachable(cause(&status, UNTRUSTED))
            }
            _ => Self::Unreachable(status.message().into()),
        }
    }
}
