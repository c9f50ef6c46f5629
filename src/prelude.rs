//! Common types of the standard library and of a few crates, which every layer may use.
//!
//! The tests' build panics if two of these locks are ever taken in both orders, or one of them
//! twice. A lock that needs a `Condvar` or recursion comes from `parking_lot` itself, and is not
//! checked.

pub use std::cell::Cell;
pub use std::cmp::Reverse;
pub use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
pub use std::ffi::{OsStr, OsString};
pub use std::fs::File;
pub use std::io::{self, BufRead, BufReader, ErrorKind, Read, Seek, Write};
pub use std::ops::{Range, RangeInclusive};
pub use std::os::unix::prelude::*;
pub use std::path::{Path, PathBuf};
pub use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
pub use std::sync::{Arc, LazyLock, OnceLock, Weak};
pub use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};
pub use std::{fmt, mem, thread};

pub use bytes::Bytes;
pub use itertools::Itertools;
pub use serde::de::DeserializeOwned;
pub use serde::{Deserialize, Serialize};
pub use tracing_mutex::parkinglot::{MappedMutexGuard, Mutex, MutexGuard};
pub use tracing_mutex::parkinglot::{RwLock, RwLockReadGuard, RwLockWriteGuard};
pub use uuid::Uuid;
