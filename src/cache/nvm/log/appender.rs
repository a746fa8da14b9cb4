//! Takes blocks from the queue, has them encoded, and writes them to the head of the log.
//!
//! Blocks are laid out a batch at a time, whatever the pace of the device, so that the planner sees
//! the same layout. When batches pile up, several go in one write. Writes to the next segment begin
//! while the last is still being sealed.

use std::collections::VecDeque;
use std::sync::Arc;

use super::action::{Action, Append};
use super::committer::Priority;
use super::context::Context;
use super::head::Head;
use super::options;
use super::segments::State;
use super::shared::Shared;
use crate::cache::codec::{Encoder, Payload};
use crate::cache::nvm::format::{Item, Location};
use crate::cache::nvm::index::Queued;
use crate::cache::stats::Skip;

const MAX_APPENDS: usize = 3;
const MAX_ENCODINGS: usize = 2;
const MAX_WRITE_BYTES: usize = 1 << 20;
/// Heads that wait for their footer hold their items, so there is a limit to them.
const MAX_HEADS: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    /// Take new blocks, and write whole batches.
    Steady,
    /// Take no new blocks, and write all that are in hand.
    Draining,
    /// Write no blocks, and give each head a footer.
    Sealing(Priority),
}

#[derive(Default)]
pub(super) struct Appender {
    unencoded: VecDeque<Arc<Queued>>,
    encodings: usize,
    /// The blocks that can be written, each with its stored form.
    ready: VecDeque<(Arc<Queued>, Payload)>,
    /// What those take on the device, and in the write buffer.
    ready_bytes: usize,
    ready_charge: usize,
    appends: usize,
    /// The open segments. All but the last are full, and wait for their footers.
    heads: Vec<Head>,
    /// The last process's head, if it may be continued.
    resumable: Option<(usize, Vec<Item>)>,
    /// Counts the blocks that it has taken.
    pub(super) activity: u64,
}

impl Appender {
    pub(super) fn set_resumable(&mut self, head: Option<(usize, Vec<Item>)>) {
        self.resumable = head;
    }

    /// Takes the blocks that are in the queue.
    pub(super) fn collect(&mut self, shared: &Shared) {
        shared.queue.collect(|block| self.add(shared, block));
    }

    pub(super) fn add(&mut self, shared: &Shared, block: Arc<Queued>) {
        self.activity += 1;
        if block.payload.encoder.is_some() {
            self.unencoded.push_back(block);
        } else {
            let payload = block.payload.clone();
            self.push_ready(shared, block, payload);
        }
    }

    pub(super) fn is_drained(&self) -> bool {
        self.unencoded.is_empty() && self.ready.is_empty() && self.encodings + self.appends == 0
    }

    pub(super) fn is_sealed(&self, cx: &Context) -> bool {
        self.appends == 0 && self.heads.iter().all(|head| head.is_summarised(cx))
    }

    /// As [`Head::progress`] for the newest head, with the blocks in hand added.
    pub(super) fn progress(&self) -> (usize, usize, usize) {
        let (saved, unsaved, bytes) = self.heads.last().map_or((0, 0, 0), Head::progress);
        (saved, unsaved + self.ready.len(), bytes + self.ready_bytes)
    }

    /// The free segments that it needs for the blocks in hand.
    pub(super) fn demand(&self, cx: &Context, mode: Mode) -> usize {
        if !self.has_batch(cx, mode) || self.resumable.is_some() {
            return 0;
        }
        let geometry = &cx.shared.geometry;
        let head = self.heads.last().filter(|head| !head.is_full);
        let room = head.map_or(0, |head| head.layout.room(geometry));
        self.ready_bytes.saturating_sub(room).div_ceil(geometry.segment_bytes().max(1))
    }

    pub(super) fn advance(&mut self, cx: &mut Context, mode: Mode) {
        if mode == Mode::Steady && cx.shared.queue.has_batch() {
            self.collect(&cx.shared);
        }
        if !cx.can_write() {
            self.drop_blocks(&cx.shared, Skip::Device);
        }
        self.encode(cx);
        let checkpoint = if let Mode::Sealing(priority) = mode { Some(priority) } else { None };
        self.heads.retain_mut(|head| head.advance(cx, checkpoint));
        if cx.shared.is_recovered() {
            while self.appends < MAX_APPENDS && self.has_batch(cx, mode) && self.append(cx, mode) {}
            self.heads.retain_mut(|head| head.advance(cx, checkpoint));
        }
    }

    /// Gives up the blocks in hand.
    pub(super) fn drop_blocks(&mut self, shared: &Shared, reason: Skip) {
        (self.ready_bytes, self.ready_charge) = (0, 0);
        for block in self.unencoded.drain(..).chain(self.ready.drain(..).map(|(block, _)| block)) {
            skip(shared, &block, reason);
        }
    }

    /// Forgets its blocks and heads. None may have an action in flight.
    pub(super) fn reset(&mut self, shared: &Shared) {
        self.collect(shared);
        self.drop_blocks(shared, Skip::Superseded);
        (self.heads, self.resumable) = (Vec::new(), None);
    }

    pub(super) fn handle_encoded(
        &mut self,
        shared: &Shared,
        blocks: Vec<(Arc<Queued>, Option<Payload>)>,
    ) {
        self.encodings -= 1;
        for (block, payload) in blocks {
            match payload {
                None => skip(shared, &block, Skip::Codec),
                Some(it) if it.length > shared.max_block_bytes => {
                    skip(shared, &block, Skip::TooLarge)
                }
                Some(payload) => {
                    if let Some(Encoder::Codec(_)) = block.payload.encoder {
                        shared.shrinkage.note(block.payload.length, payload.length);
                    }
                    self.push_ready(shared, block, payload);
                }
            }
        }
    }

    pub(super) fn handle_appended(&mut self, cx: &mut Context, append: Append, succeeded: bool) {
        self.appends -= 1;
        let Some(head) = self.head_of(append.segment) else { return };
        head.appends_in_flight -= 1;
        if !succeeded {
            head.note_failed_append();
            return append.blocks.iter().for_each(|(_, it, _)| skip(&cx.shared, it, Skip::Device));
        }
        let (shared, count) = (&cx.shared, append.blocks.len());
        shared.note_sound_write();
        shared.policy.usage.note_written(append.segment, count, cx.now);
        let (mut charge, mut rescued) = (0, 0);
        for (location, block, _) in &append.blocks {
            head.publish(cx, *location, block);
            charge += block.charge();
            rescued += u64::from(block.rescued.is_some());
        }
        shared.counts.rescued.add(rescued);
        shared.counts.written.add(count as u64 - rescued);
        shared.counts.settled.add(count as u64 - rescued);
        shared.queue.release(charge);
    }

    pub(super) fn handle_footer(&mut self, cx: &mut Context, segment: usize, succeeded: bool) {
        if succeeded {
            cx.segments[segment].strikes = 0;
        }
        if let Some(head) = self.head_of(segment) {
            head.handle_footer(cx, succeeded);
        }
    }

    fn head_of(&mut self, segment: usize) -> Option<&mut Head> {
        self.heads.iter_mut().find(|head| head.segment == segment)
    }

    fn push_ready(&mut self, shared: &Shared, block: Arc<Queued>, payload: Payload) {
        self.ready_bytes += shared.geometry.entry_bytes(payload.length);
        self.ready_charge += block.charge();
        self.ready.push_back((block, payload));
    }

    fn pop_ready(&mut self, shared: &Shared, position: usize) -> Option<(Arc<Queued>, Payload)> {
        let (block, payload) = self.ready.remove(position)?;
        self.ready_bytes -= shared.geometry.entry_bytes(payload.length);
        self.ready_charge -= block.charge();
        Some((block, payload))
    }

    fn has_batch(&self, cx: &Context, mode: Mode) -> bool {
        let Shared { geometry, queue, allowance, .. } = &*cx.shared;
        // Blocks that shrink a lot would fill the buffer, or the budget, before they fill a batch.
        let ceiling = allowance.as_ref().map_or(u64::MAX, |allowance| allowance.ceiling());
        let is_crowded = self.ready_charge as u64 >= ceiling.min(queue.capacity() as u64) / 2;
        !self.ready.is_empty()
            && match mode {
                Mode::Steady => self.ready_bytes >= options::batch_bytes(geometry) || is_crowded,
                Mode::Draining => true,
                Mode::Sealing(_) => false,
            }
    }

    fn encode(&mut self, cx: &mut Context) {
        while self.encodings < MAX_ENCODINGS && !self.unencoded.is_empty() {
            let (mut blocks, mut bytes) = (Vec::new(), 0);
            while bytes < options::batch_bytes(&cx.shared.geometry)
                && let Some(block) = self.unencoded.pop_front()
            {
                bytes += block.charge();
                blocks.push(block);
            }
            cx.issue(Action::Encode(blocks));
            self.encodings += 1;
        }
    }

    /// Issues one write, or moves on to the next head. Returns false if it has to wait.
    fn append(&mut self, cx: &mut Context, mode: Mode) -> bool {
        if self.heads.last().is_none_or(|head| head.is_full) {
            return self.open_head(cx);
        }
        let Some(mut head) = self.heads.pop_if(|head| head.is_writable()) else { return false };
        let shared = Arc::clone(&cx.shared);
        let (start, used_bytes) =
            (shared.geometry.segment_start(head.segment), head.layout.used_bytes);
        let mut blocks = Vec::new();
        let mut is_paid = true;
        while is_paid
            && !head.is_full
            && head.layout.used_bytes - used_bytes
                < MAX_WRITE_BYTES.min(shared.queue.capacity() / 4)
            && self.has_batch(cx, mode)
        {
            let (sizes, mut layout) = (self.next_batch(&shared), head.layout);
            let offsets = layout.place(&shared.geometry, shared.packing, &sizes);
            is_paid = cx.pay(layout.used_bytes - head.layout.used_bytes, Priority::Normal).is_ok();
            if is_paid {
                (head.layout, head.is_full) = (layout, offsets.len() < sizes.len());
                for (offset, size) in offsets.into_iter().zip(sizes) {
                    let location = Location::new(start + offset as u64, size);
                    blocks
                        .extend(self.pop_ready(&shared, 0).map(|(it, form)| (location, it, form)));
                }
            }
        }
        if !blocks.is_empty() {
            let (offset, bytes) = (start + used_bytes as u64, head.layout.used_bytes - used_bytes);
            let (segment, stamp) = (head.segment, head.stamp());
            cx.issue(Action::Append(Append { segment, stamp, offset, bytes, blocks }));
            head.appends_in_flight += 1;
            self.appends += 1;
        }
        self.heads.push(head);
        is_paid
    }

    /// The sizes of the first blocks, without those that have been superseded.
    fn next_batch(&mut self, shared: &Shared) -> Vec<usize> {
        let (mut sizes, mut bytes) = (Vec::with_capacity(64), 0);
        while bytes < options::batch_bytes(&shared.geometry)
            && let Some((block, payload)) = self.ready.get(sizes.len())
        {
            if shared.index.lock(block.key.hash).is_waiting(block) {
                let size = shared.geometry.entry_bytes(payload.length);
                sizes.push(size);
                bytes += size;
            } else if let Some((block, _)) = self.pop_ready(shared, sizes.len()) {
                skip(shared, &block, Skip::Superseded);
            }
        }
        sizes
    }

    fn open_head(&mut self, cx: &mut Context) -> bool {
        self.resumable.take_if(|&mut (segment, _)| cx.segments[segment].state != State::Sealed);
        let has_segment = match &self.resumable {
            Some((segment, _)) => cx.segments[*segment].holder.is_none(),
            None => !cx.segments.free.is_empty(),
        };
        if !(cx.reserve_sequence() && has_segment && self.heads.len() < MAX_HEADS) {
            return false;
        }
        let Some(sequence) = cx.take_sequence() else { return false };
        self.heads.extend(match self.resumable.take() {
            Some((segment, items)) => Some(Head::resume(cx, segment, sequence, items)),
            None => cx.segments.free.pop_front().map(|segment| Head::open(cx, segment, sequence)),
        });
        true
    }
}

fn skip(shared: &Shared, block: &Arc<Queued>, reason: Skip) {
    shared.index.lock(block.key.hash).take_waiting(block);
    if block.rescued.is_some() {
        shared.counts.evicted.add(1);
    } else {
        shared.note_skipped(reason);
        shared.counts.settled.add(1);
    }
    shared.queue.release(block.charge());
}
