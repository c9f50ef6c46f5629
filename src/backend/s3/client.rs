//! The few requests that a disk makes of a bucket. They block, and each has a deadline. Names are relative to the
//! disk's prefix.

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::AmazonS3;
use object_store::client::{HttpConnector, ReqwestConnector};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::{
    BackoffConfig, Error, GetOptions, ObjectStore, PutMode, RetryConfig, UpdateVersion,
};

use super::account::Account;
use super::errors::disk_error;
use super::transport::Counted;
use crate::backend::error::{DiskError, Result};
use crate::backend::network::{NO_ANSWER, block_on, within};
use crate::format::BucketAddress;
use crate::prelude::*;
use crate::sys::IoStats;

const PARALLEL_READS: usize = 16;
/// Of 1000 names each. Only the listing of shards can be longer, and that goes page by page.
const MAX_PAGES: usize = 1000;
const BACKOFF: BackoffConfig = BackoffConfig {
    init_backoff: Duration::from_millis(100),
    max_backoff: Duration::from_secs(3),
    base: 2.0,
};

pub struct S3Client {
    pub address: BucketAddress,
    pub store_name: String,
    pub stats: IoStats,
    timeout: Duration,
    connector: Arc<dyn HttpConnector>,
    store: Mutex<(Account, AmazonS3)>,
}

/// A small object, with what a conditional write needs to replace it.
#[derive(Clone, PartialEq)]
pub struct Versioned {
    pub bytes: Bytes,
    etag: Option<String>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    /// A folder is listed as one name, without its slash.
    Children,
    All,
}

fn connect(
    account: &Account,
    bucket: &str,
    timeout: Duration,
    transport: impl HttpConnector,
) -> Result<AmazonS3, String> {
    let retry =
        RetryConfig { backoff: BACKOFF, retry_timeout: timeout / 3, ..RetryConfig::default() };
    let built = account.builder(bucket)?.with_retry(retry).with_http_connector(transport).build();
    built.map_err(|_| "one of the AWS_ variables has a value that cannot be used".into())
}

impl S3Client {
    /// Makes no request.
    pub fn open(address: &BucketAddress, timeout: Duration) -> Result<Self, String> {
        Self::with(address, Account::of(address)?, Arc::new(ReqwestConnector::default()), timeout)
    }

    pub fn with(
        address: &BucketAddress,
        account: Account,
        connector: Arc<dyn HttpConnector>,
        timeout: Duration,
    ) -> Result<Self, String> {
        let (store_name, stats) = (account.store_name(), IoStats::default());
        let store =
            connect(&account, &address.bucket, timeout, Counted(connector.clone(), stats.clone()))?;
        Ok(Self {
            address: address.clone(),
            store_name,
            stats,
            timeout,
            connector,
            store: Mutex::new((account, store)),
        })
    }

    /// Takes up credentials that have been changed in their file.
    pub fn reload(&self) {
        let account = self.address.env_file.as_ref().and_then(|_| Account::of(&self.address).ok());
        let is_new =
            |it: &Account| it.store_name() == self.store_name && *it != self.store.lock().0;
        let transport = Counted(self.connector.clone(), self.stats.clone());
        if let Some(account) = account.filter(is_new)
            && let Ok(store) = connect(&account, &self.address.bucket, self.timeout, transport)
        {
            *self.store.lock() = (account, store);
        }
    }

    fn key(&self, name: &str) -> object_store::path::Path {
        format!("{}{name}", self.address.prefix).into()
    }

    /// A request with little in it is given up sooner, so that a silent store is offline before it is faulted.
    fn run<T>(
        &self,
        is_small: bool,
        request: impl AsyncFnOnce(&AmazonS3) -> Result<T>,
    ) -> Result<T> {
        let (store, timeout) = (
            self.store.lock().1.clone(),
            if is_small { self.timeout / 3 } else { self.timeout * 9 / 10 },
        );
        block_on(async {
            within(timeout, request(&store))
                .await
                .unwrap_or(Err(DiskError::Unreachable(NO_ANSWER.into())))
        })
    }

    /// `None` if it is not there. One that has more than `limit` bytes is given as a single zero.
    pub fn get_small(&self, name: &str, limit: usize) -> Result<Option<Versioned>> {
        let found = self.run(true, async |store| {
            let found =
                store.get_opts(&self.key(name), GetOptions::default()).await.map_err(disk_error)?;
            let (etag, fits) = (found.meta.e_tag.clone(), found.meta.size <= limit as u64);
            Ok(Versioned {
                bytes: if fits { found.bytes().await.map_err(disk_error)? } else { vec![0].into() },
                etag,
            })
        });
        match found {
            Err(DiskError::Missing) => Ok(None),
            // It cannot be replaced either, since that takes its version.
            Err(DiskError::Corrupt(why)) => {
                Err(DiskError::Refused(format!("an object cannot be read: {why}")))
            }
            found => found.map(Some),
        }
    }

    /// Each range of its object, whole.
    pub fn get_ranges(&self, wanted: &[(String, Range<usize>)]) -> Result<Vec<Bytes>> {
        self.run(false, async |store| {
            let get = async |(name, range): &(String, Range<usize>)| {
                if range.is_empty() {
                    return Ok(Bytes::new());
                }
                let options =
                    GetOptions::new().with_range(Some(range.start as u64..range.end as u64));
                let found = store.get_opts(&self.key(name), options).await.map_err(disk_error)?;
                Some(found.bytes().await.map_err(disk_error)?)
                    .filter(|it| it.len() == range.len())
                    .ok_or(DiskError::Corrupt("it is cut short"))
            };
            stream::iter(wanted).map(get).buffered(PARALLEL_READS).try_collect().await
        })
    }

    /// For a name that only ever gets these bytes.
    pub fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        self.run(false, async |store| {
            store
                .put_opts(&self.key(name), bytes.into(), PutMode::Overwrite.into())
                .await
                .map(drop)
                .map_err(disk_error)
        })
    }

    /// Replaces `old`, or with none makes the object. Returns false if the store finds something else there, which
    /// may be these very bytes, from an attempt that only seemed to fail.
    pub fn put_if(&self, name: &str, old: Option<&Versioned>, bytes: Bytes) -> Result<bool> {
        let mode = old.map_or(PutMode::Create, |old| {
            PutMode::Update(UpdateVersion { e_tag: old.etag.clone(), version: None })
        });
        self.run(false, async |store| {
            match store.put_opts(&self.key(name), bytes.into(), mode.into()).await {
                Err(Error::Precondition { .. } | Error::AlreadyExists { .. }) => Ok(false),
                result => result.map(|_| true).map_err(disk_error),
            }
        })
    }

    /// No error for one that is not there.
    pub fn delete(&self, folder: &str, names: &[String]) -> Result<()> {
        let keys = names.iter().map(|name| Ok(self.key(&format!("{folder}{name}")))).collect_vec();
        self.run(false, async |store| {
            let results: Vec<_> = store.delete_stream(stream::iter(keys).boxed()).collect().await;
            let mut errors = results.into_iter().filter_map(|result| result.err().map(disk_error));
            errors.find(|error| !matches!(error, DiskError::Missing)).map_or(Ok(()), Err)
        })
    }

    /// The names in `folder`, which is empty or ends with a slash, in order and from `after` on. It stops after a
    /// page once it has names that are `enough`. A page that is not the last may be short, and even empty.
    pub fn list_until(
        &self,
        folder: &str,
        after: Option<&str>,
        depth: Depth,
        enough: impl Fn(&[String]) -> bool,
    ) -> Result<Vec<String>> {
        let (prefix, mut names) = (format!("{}{folder}", self.address.prefix), Vec::new());
        let (offset, delimiter) = (
            after.map(|after| format!("{prefix}{after}")),
            (depth == Depth::Children).then_some("/".into()),
        );
        let mut options = PaginatedListOptions { offset, delimiter, ..Default::default() };
        for _ in 0..MAX_PAGES {
            let prefix_given = Some(&*prefix).filter(|it| !it.is_empty());
            let page = self.run(true, async |store| {
                store.list_paginated(prefix_given, options.clone()).await.map_err(disk_error)
            })?;
            let keys = page
                .result
                .objects
                .into_iter()
                .map(|object| object.location)
                .chain(page.result.common_prefixes);
            // The object that a console makes to show a folder comes without its slash, and so is left out.
            names.extend(
                keys.filter_map(|key| key.as_ref().strip_prefix(&prefix).map(String::from)),
            );
            options.page_token = page.page_token;
            if options.page_token.is_none() || enough(&names) {
                return Ok(names.into_iter().sorted().dedup().collect());
            }
        }
        Err(DiskError::Refused("its listing does not end".into()))
    }

    pub fn list(&self, folder: &str, depth: Depth) -> Result<Vec<String>> {
        self.list_until(folder, None, depth, |_| false)
    }

    /// The first names only.
    pub fn list_some(&self, folder: &str, depth: Depth) -> Result<Vec<String>> {
        self.list_until(folder, None, depth, |names| !names.is_empty())
    }

    /// Fails unless the store makes a conditional write just when its condition holds. Some ignore the condition.
    pub fn check_conditional_writes(&self, folder: &str) -> Result<()> {
        let name = format!("test-{:016x}", rand::random::<u64>());
        let path = format!("{folder}{name}");
        let leaves = |old: Option<&Versioned>, text: &'static str| {
            self.put_if(&path, old, text.into())?;
            self.get_small(&path, 1)?.ok_or(DiskError::Refused(
                "an object that it has taken cannot be read at once".into(),
            ))
        };
        let steps = || -> Result<_> {
            let first = leaves(None, "1")?;
            Ok([
                leaves(None, "2")?.bytes,
                leaves(Some(&first), "3")?.bytes,
                leaves(Some(&first), "4")?.bytes,
            ])
        };
        let (found, _) = (steps(), self.delete(folder, &[name]));
        match found {
            Ok(found) if found == ["1", "3", "3"] => Ok(()),
            Err(DiskError::Refused(why)) if !why.contains("NotImplemented") => Err(DiskError::Refused(why)),
            Ok(_) | Err(DiskError::Refused(_)) => Err(DiskError::Refused(
                "it does not honour conditional writes (If-Match and If-None-Match), which keep two writers apart; use another store".into(),
            )),
            Err(error) => Err(error),
        }
    }
}
