//! The index and the blocked items in use, and how new ones take their place.

use std::{
    fs, io, mem,
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, mpsc},
    time::{Duration, Instant},
};

use super::{
    ServeError,
    blocks::Blocks,
    watch::{Order, Watch},
};
use crate::{
    Index,
    device::sizes::is_gpu,
    lock::lock,
    memory::{MIB, Reservation},
    retrieve::{Retriever, blocklist::Names},
};

/// A load that has waited so long for memory fails, and is tried again later.
const MEMORY_PATIENCE: Duration = Duration::from_secs(10);

/// What is served at one moment. A request keeps the one that it started with.
#[derive(Clone)]
pub(super) struct Snapshot {
    pub retriever: Arc<Retriever>,
    /// By the program or by the list.
    pub blocked: Arc<Names>,
    listed: Arc<Names>,
    /// What the index takes beyond the first one, which was loaded before the budget was set.
    growth: Option<Arc<Reservation>>,
    pub swaps: u64,
    /// By [`Part`]: why the file on disk is not the one in use.
    problems: [Option<String>; 2],
}

impl Snapshot {
    pub fn problems(&self) -> impl Iterator<Item = &String> {
        self.problems.iter().flatten()
    }
}

/// Each has its own thread, so that a block does not wait for a large index to load.
#[derive(Clone, Copy)]
enum Part {
    Index,
    Blocklist,
}

pub(super) struct Watcher(Part, Watch);

pub(super) struct Live {
    current: Mutex<Arc<Snapshot>>,
    /// Held while the next snapshot is made from the current one. Requests never wait for it.
    updating: Mutex<()>,
    files: Option<(PathBuf, Blocks)>,
    orders: Vec<mpsc::Sender<Order>>,
    /// The most queries that a worker takes at once.
    batch: usize,
    /// The size of the index's file at the start.
    first_bytes: usize,
}

impl Live {
    /// Loads the files. Each watcher must then be given to [`follow`](Self::follow).
    pub fn open(
        retriever: Retriever,
        index_file: Option<&Path>,
        batch: usize,
    ) -> Result<(Self, Vec<Watcher>), ServeError> {
        let blocks = |path| Blocks::of(path, retriever.index_files());
        let files = index_file.map(|path| (path.to_owned(), blocks(path)));
        let first = Snapshot {
            blocked: Arc::new(retriever.blocked()),
            listed: retriever.listed(),
            retriever: Arc::new(retriever),
            growth: None,
            swaps: 0,
            problems: [None, None],
        };
        let (mut orders, mut watchers) = (Vec::new(), Vec::new());
        if let Some((index, blocks)) = &files {
            // A new index may have come in a new folder, which then lacks the blocks.
            let lists = blocks.list.paths.iter().chain([index]).cloned().collect();
            for (part, paths) in [(Part::Index, vec![index.clone()]), (Part::Blocklist, lists)] {
                let (sender, receiver) = mpsc::channel();
                orders.push(sender);
                watchers.push(Watcher(part, Watch::new(paths, receiver)));
            }
        }
        let (current, updating) = (Mutex::new(first.into()), Mutex::new(()));
        let first_bytes = index_file.map_or(0, file_bytes);
        let live = Self { current, updating, files, orders, batch, first_bytes };
        if live.files.is_some() {
            live.load_blocklist()?;
            // Taken even if it equals the retriever's, which may be mapped from that very file.
            live.switch_to(&live.read_index()?, None)?;
            live.update(|next| next.swaps = 0);
        } else {
            live.warm_up(&live.current().retriever);
        }
        Ok((live, watchers))
    }

    pub fn current(&self) -> Arc<Snapshot> {
        lock(&self.current).clone()
    }

    /// Keeps one file up to date until [`close`](Self::close).
    pub fn follow(&self, Watcher(part, watch): Watcher) {
        watch.run(|| {
            let outcome = match part {
                Part::Index => self.load_index(),
                Part::Blocklist => self.load_blocklist(),
            };
            let problem = outcome.as_ref().err().map(ToString::to_string);
            self.update(|next| {
                let known = &mut next.problems[part as usize];
                if let Some(error) = problem.as_ref().filter(|_| problem != *known) {
                    tracing::error!(?error, "keeping what is in use");
                }
                *known = problem;
            });
            outcome
        });
    }

    pub fn close(&self) {
        self.orders.iter().for_each(|orders| _ = orders.send(Order::Stop));
    }

    /// Reads both files now, and waits.
    pub fn reload(&self) -> Result<(), ServeError> {
        let blocklist = self.order(Part::Blocklist);
        self.order(Part::Index).and(blocklist)
    }

    /// Changes the shared list. Every request that starts after this returns sees the change.
    pub fn edit_blocked(&self, change: impl FnOnce(&mut Names)) -> Result<(), ServeError> {
        self.files()?.1.edit(change)?;
        self.order(Part::Blocklist)
    }

    /// Only its watcher loads a file, so an older read can never overtake a newer one.
    fn order(&self, part: Part) -> Result<(), ServeError> {
        let orders = self.orders.get(part as usize).ok_or(ServeError::NoIndexFile)?;
        let (reply, outcome) = mpsc::channel();
        _ = orders.send(Order::Load(reply));
        outcome.recv().map_err(|error| ServeError::System(io::Error::other(error)))?
    }

    fn files(&self) -> Result<&(PathBuf, Blocks), ServeError> {
        self.files.as_ref().ok_or(ServeError::NoIndexFile)
    }

    fn read_index(&self) -> Result<Index, ServeError> {
        let index = Index::read(&self.files()?.0)?;
        index.verify()?;
        Ok(index)
    }

    fn load_index(&self) -> Result<(), ServeError> {
        let (bytes, memory) = (file_bytes(&self.files()?.0), self.reserve_for_index()?);
        let index = self.read_index()?;
        if index == *self.current().retriever.index() {
            return Ok(());
        }
        self.switch_to(&index, Some((memory, bytes.saturating_sub(self.first_bytes))))
    }

    /// Waits for searches to end, if they have the memory.
    fn reserve_for_index(&self) -> Result<Reservation, ServeError> {
        let (now, bytes) = (self.current(), file_bytes(&self.files()?.0));
        let budget = now.retriever.memory();
        let (limit, start) = (budget.largest_search(), Instant::now());
        let gives_up = || start.elapsed() > MEMORY_PATIENCE;
        let reserved = (bytes <= limit).then(|| budget.searches.reserve(bytes, gives_up));
        let limit = limit.min(budget.searches.free()) / MIB;
        reserved.flatten().ok_or(ServeError::Memory { needed: bytes.div_ceil(MIB), limit })
    }

    /// `reserved` is the memory that `index` was read into, with how much of that stays taken.
    fn switch_to(
        &self,
        index: &Index,
        reserved: Option<(Reservation, usize)>,
    ) -> Result<(), ServeError> {
        let old = self.current();
        let bound = catch_unwind(AssertUnwindSafe(|| old.retriever.with_index(index)));
        let growth = reserved.as_ref().map_or(0, |&(_, growth)| growth);
        let retriever = bound.map_err(|_| ServeError::ModelPanic)??.with_index_growth(growth);
        self.warm_up(&retriever);
        self.update(|next| {
            // The list may have changed while the model took the index.
            next.retriever = Arc::new(match next.listed == old.listed {
                true => retriever,
                false => retriever.with_listed(next.listed.clone()),
            });
            next.growth = reserved.map(|(mut memory, _)| {
                memory.shrink_to(growth);
                Arc::new(memory)
            });
            next.swaps += 1;
        });
        tracing::info!(version = %index.version(), items = index.items().len(), "serving an index");
        Ok(())
    }

    /// A failure, such as the largest shape not fitting the GPU, need not stop smaller requests.
    fn warm_up(&self, retriever: &Retriever) {
        if is_gpu(retriever.device_index().device()) {
            tracing::info!("warming the GPU up");
        }
        let outcome = catch_unwind(AssertUnwindSafe(|| retriever.warm_up(self.batch)));
        if let Err(error) = outcome.unwrap_or_else(|_| Err(ServeError::ModelPanic.into())) {
            tracing::warn!(%error, "the warm-up failed: a request may wait for a compiler");
        }
    }

    fn load_blocklist(&self) -> Result<(), ServeError> {
        let blocks = &self.files()?.1;
        let outcome = blocks.load();
        let names = Arc::new(blocks.names());
        if names != self.current().listed {
            tracing::info!(items = names.len(), "new list of blocked items");
            self.update(|next| {
                next.retriever = Arc::new(next.retriever.with_listed(names.clone()));
                (next.blocked, next.listed) = (Arc::new(next.retriever.blocked()), names);
            });
        }
        outcome
    }

    fn update(&self, change: impl FnOnce(&mut Snapshot)) {
        let _updating = lock(&self.updating);
        let mut next = Snapshot::clone(&self.current());
        change(&mut next);
        // Bound to a name, so that a large index is freed after the lock is released.
        let _old = mem::replace(&mut *lock(&self.current), Arc::new(next));
    }
}

fn file_bytes(path: &Path) -> usize {
    fs::metadata(path).map_or(0, |file| file.len() as usize)
}
