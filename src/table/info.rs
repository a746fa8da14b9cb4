//! What a table holds, and how it lies on the pages of its file.

use nvtier_sst::coding::Handle;
use nvtier_sst::footer::Footer;
use nvtier_sst::{metaindex, properties};

use super::file::Contents;
use super::reader::{Block, Reader};
use crate::Result;
use crate::device::PAGE;

/// A description of a table, from [`Table::info`](super::Table::info).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableInfo {
    /// RocksDB's format version, 2 to 7.
    pub format_version: u32,
    /// Entries of all kinds, with old versions and deletions, as the writer counted them.
    pub entries: u64,
    /// Deletions of whole ranges of keys.
    pub range_deletions: u64,
    /// Blocks that hold entries.
    pub data_blocks: u64,
    /// Data blocks that touch more 4 KiB pages than their size requires.
    pub blocks_on_extra_page: u64,
    /// The size of the keys and values before compression.
    pub raw_bytes: u64,
    /// The stored size of the data blocks.
    pub data_bytes: u64,
    /// The size of the compression dictionary; 0 without one.
    pub dictionary_bytes: u64,
    /// Bytes that belong to no block.
    pub padding_bytes: u64,
    /// The size of the file.
    pub file_bytes: u64,
    /// Blocks under the top level of the index; 0 if the index is one block.
    pub index_partitions: u64,
    /// Whether lookups can use a filter.
    pub has_filter: bool,
    /// The name of the key order.
    pub comparator: String,
    /// The name of the checksum.
    pub checksum: String,
    /// The compression, in the writer's words.
    pub compression: String,
}

impl Reader {
    pub(super) fn info(&self) -> Result<TableInfo> {
        let contents = self.file.contents()?;
        let number = |name| {
            Ok(self
                .file
                .locate(contents.properties_at, contents.properties.number(name))?
                .unwrap_or(0))
        };
        let text = |name| contents.properties.get(name).map(|text| text.escape_ascii().to_string());
        let mut info = TableInfo {
            format_version: self.file.footer.version,
            entries: number(properties::ENTRIES)?,
            range_deletions: self.range_deletions.as_slice().len() as u64,
            data_blocks: 0,
            blocks_on_extra_page: 0,
            raw_bytes: number(properties::RAW_KEY_SIZE)?
                .saturating_add(number(properties::RAW_VALUE_SIZE)?),
            data_bytes: 0,
            dictionary_bytes: contents
                .metaindex
                .get(metaindex::DICTIONARY)
                .map_or(0, |handle| handle.size),
            padding_bytes: 0,
            file_bytes: self.file.size,
            index_partitions: 0,
            has_filter: self.filter.is_some(),
            comparator: text(properties::COMPARATOR).unwrap_or_else(|| self.order.name().into()),
            checksum: self.file.footer.checksum.name().into(),
            compression: text(properties::COMPRESSION).unwrap_or_else(|| "unknown".into()),
        };

        let mut unclaimed = self.file.size - Footer::LEN as u64;
        let mut claim =
            |handle: Handle| unclaimed = unclaimed.saturating_sub(handle.end() - handle.offset);
        self.meta_blocks(&contents)?.into_iter().for_each(&mut claim);
        self.for_each_lowest_index(|index| {
            if self.has_index_partitions() {
                info.index_partitions += 1;
                claim(index.handle);
            }
            for handle in self.handles_in(index)? {
                claim(handle);
                info.data_blocks += 1;
                info.data_bytes = info.data_bytes.saturating_add(handle.end() - handle.offset);
                info.blocks_on_extra_page += u64::from(touches_extra_page(handle));
            }
            Ok(())
        })?;
        Ok(TableInfo { padding_bytes: unclaimed, ..info })
    }

    /// Every block but the data blocks and index partitions.
    pub(super) fn meta_blocks(&self, contents: &Contents) -> Result<Vec<Handle>> {
        let Footer { metaindex, index, .. } = self.file.footer;
        let mut handles: Vec<_> =
            contents.metaindex.handles().chain([metaindex]).chain(index).collect();
        for handle in contents.metaindex.partitioned_filters() {
            handles.extend(self.handles_in(&Block { handle, bytes: self.file.read(handle)? })?);
        }
        Ok(handles)
    }

    /// Visits, in order and past the cache, the index blocks that point to data blocks.
    pub(super) fn for_each_lowest_index(
        &self,
        mut visit: impl FnMut(&Block) -> Result<()>,
    ) -> Result<()> {
        if !self.has_index_partitions() {
            return visit(&self.index);
        }
        let partitions = self.handles_in(&self.index)?;
        partitions
            .into_iter()
            .try_for_each(|handle| visit(&Block { handle, bytes: self.file.read(handle)? }))
    }

    pub(super) fn handles_in(&self, index: &Block) -> Result<Vec<Handle>> {
        let handles =
            self.index_format.cursor(&index.bytes[..], Vec::new()).and_then(|mut cursor| {
                let mut handles = Vec::new();
                while cursor.advance()? {
                    handles.push(cursor.handle());
                }
                cursor.check_restarts()?;
                Ok(handles)
            });
        self.file.locate(index.handle, handles)
    }
}

fn touches_extra_page(handle: Handle) -> bool {
    let page = PAGE as u64;
    handle.end().div_ceil(page) - handle.offset / page
        > (handle.end() - handle.offset).div_ceil(page)
}
