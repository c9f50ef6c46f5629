//! What the server knows of one call besides its message.

use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;

use super::budget::CallPermit;
use crate::backend::{ClaimId, WireError};
use crate::format::PoolId;
use crate::prelude::*;

pub type Result<T, E = WireError> = std::result::Result<T, E>;

pub struct CallContext {
    pub pool: PoolId,
    pub claim_id: Option<ClaimId>,
    pub open: Weak<OpenConnection>,
    pub deadline: Instant,
    pub permit: Arc<CallPermit>,
}

/// Lives as long as a connection is open.
pub type OpenConnection = OwnedSemaphorePermit;
