//! What the queries of one request share: its memory, and whether its client is still there.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, AtomicU64, Ordering},
};

use bytes::Bytes;

use crate::{
    lock::lock,
    memory::{MIB, Pool, Reservation},
    retrieve::QueryError,
};

pub(super) struct Request {
    /// A number that is unique to this request within the process.
    pub number: u64,
    has_ended: AtomicBool,
    memory: Mutex<Reservation>,
}

impl Request {
    pub fn new(pool: &Pool) -> Arc<Self> {
        static NEXT: AtomicU64 = AtomicU64::new(0);

        let (number, memory) = (NEXT.fetch_add(1, Ordering::Relaxed), pool.reserve_nothing());
        Arc::new(Self { number, has_ended: AtomicBool::new(false), memory: Mutex::new(memory) })
    }

    /// Reserves `bytes` more. `field` is to blame if they could never fit.
    pub fn hold(&self, bytes: usize, field: &str) -> Result<(), QueryError> {
        let mut memory = lock(&self.memory);
        if memory.grow(bytes) {
            return Ok(());
        }
        let (needed, limit) = (memory.bytes() + bytes, memory.pool.capacity);
        if needed <= limit {
            return Err(QueryError::busy("too many large requests are under way"));
        }
        let (needed, limit) = (needed as f64 / MIB as f64, limit as f64 / MIB as f64);
        let reason = format!(
            "the request could take {needed:.1} MiB, and the memory budget has {limit:.1} MiB for requests"
        );
        Err(QueryError::invalid(field, reason))
    }

    /// Marks that nobody waits for the request's queries any more.
    pub fn end(&self) {
        self.has_ended.store(true, Ordering::Relaxed);
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended.load(Ordering::Relaxed)
    }

    /// A response's body, which keeps its memory reserved until it has been sent.
    pub fn body(self: &Arc<Self>, mut bytes: Vec<u8>) -> Bytes {
        struct Held {
            bytes: Vec<u8>,
            _request: Arc<Request>,
        }

        impl AsRef<[u8]> for Held {
            fn as_ref(&self) -> &[u8] {
                &self.bytes
            }
        }

        bytes.shrink_to_fit();
        lock(&self.memory).shrink_to(bytes.len());
        Bytes::from_owner(Held { bytes, _request: self.clone() })
    }
}
