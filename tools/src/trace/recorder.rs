//! Writes what a cache is asked to a file in the `nvtier` format.

use std::fs::File;
use std::io::{self, Read, Write};
use std::mem;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use nvtier::Access;

use super::native::{self, MAGIC, RECORD_BYTES};

const BATCH_BYTES: usize = 8192 * RECORD_BYTES;
/// Past this many, the cache's threads wait: a trace with holes would predict nothing.
const QUEUED_BATCHES: usize = 16;

/// Compresses and writes on a thread of its own, to stay out of the latencies.
pub(crate) struct Recorder {
    path: PathBuf,
    /// `None` once finished, as the cache may be used for longer.
    tape: Arc<Mutex<Option<Tape>>>,
}

struct Tape {
    started: Instant,
    micros: u64,
    measured: bool,
    batch: Vec<u8>,
    batches: SyncSender<Vec<u8>>,
    writer: JoinHandle<io::Result<()>>,
}

impl Recorder {
    /// Replaces an earlier trace, but no other file. Accesses are a warm-up at first.
    pub(crate) fn create(path: &Path) -> Result<Self> {
        let name = path.display();
        ensure!(is_free(path), "{name}: holds something other than a trace; remove it first");
        let file = File::create(path).with_context(|| format!("{name}: cannot create"))?;
        let mut encoder = native::start(file).with_context(|| format!("{name}: cannot write"))?;
        let (batches, queue) = mpsc::sync_channel::<Vec<u8>>(QUEUED_BATCHES);
        let writer = thread::Builder::new().name("trace".into()).spawn(move || {
            queue.iter().try_for_each(|batch| encoder.write_all(&batch))?;
            encoder.finish().map(drop)
        })?;
        let (started, batch) = (Instant::now(), Vec::new());
        let tape = Tape { started, micros: 0, measured: false, batch, batches, writer };
        Ok(Self { path: path.to_owned(), tape: Arc::new(Mutex::new(Some(tape))) })
    }

    /// For [`CacheBuilder::observer`](nvtier::CacheBuilder::observer).
    pub(crate) fn observer(&self) -> impl Fn(&Access) + Send + Sync + use<> {
        let tape = Arc::clone(&self.tape);
        move |access| lock(&tape).iter_mut().for_each(|tape| tape.record(access))
    }

    pub(crate) fn end_warm_up(&self) {
        lock(&self.tape).iter_mut().for_each(|tape| tape.measured = true);
    }

    /// Completes the file. Later accesses are not recorded.
    pub(crate) fn finish(&self) -> Result<()> {
        let Some(Tape { batch, batches, writer, .. }) = lock(&self.tape).take() else {
            return Ok(());
        };
        batches.send(batch).ok();
        drop(batches);
        let written = writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        written.with_context(|| format!("{}: cannot write", self.path.display()))
    }
}

impl Tape {
    fn record(&mut self, access: &Access) {
        let passed = self.started.elapsed().as_micros() as u64 - self.micros;
        // What does not fit is left for the next record.
        let micros = u32::try_from(passed).unwrap_or(u32::MAX);
        self.micros += u64::from(micros);
        native::encode(access, micros, self.measured, &mut self.batch);
        if self.batch.len() >= BATCH_BYTES {
            // If the writer has failed, `finish` says why.
            self.batches.send(mem::replace(&mut self.batch, Vec::with_capacity(BATCH_BYTES))).ok();
        }
    }
}

fn lock(tape: &Mutex<Option<Tape>>) -> MutexGuard<'_, Option<Tape>> {
    tape.lock().expect("recording does not panic")
}

/// Whether writing there destroys nothing but a trace.
fn is_free(path: &Path) -> bool {
    let Ok(found) = path.metadata() else { return true };
    if !found.file_type().is_block_device() && (!found.is_file() || found.len() == 0) {
        return true;
    }
    let mut start = [0; MAGIC.len()];
    File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok() && start == *MAGIC
}
