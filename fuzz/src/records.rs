//! A small record store, and what must hold of one that opens.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::LazyLock;

use nvtier::{IoMode, Records, Result};

use crate::image::Sample;
use crate::{accepted, scratch};

pub const NVM: &str = "records.nv";
const NVM_BYTES: u64 = 2 << 20;

/// Has live and dead records on flash and on NVM, and changes in its log.
pub static SAMPLE: LazyLock<Sample> = LazyLock::new(|| {
    let dir = scratch();
    let change = |nvm_bytes, keys: &[&str], deleted| {
        let records = open(dir.path(), nvm_bytes).unwrap();
        keys.iter().for_each(|key| records.put(key, key.repeat(5)).unwrap());
        records.delete(deleted).unwrap();
        records
    };
    change(0, &["", "flash 1", "flash 2", "flash 3"], "none");
    change(NVM_BYTES, &["nvm 1", "nvm 2"], "flash 1");
    change(NVM_BYTES, &["nvm 3"], "nvm 1");
    let records = change(NVM_BYTES, &["log", "flash 2"], "nvm 2");
    records.sync().unwrap();
    Sample::of(dir.path())
});

fn open(dir: &Path, nvm_bytes: u64) -> Result<Records> {
    let builder = Records::builder().dram(64 << 10).io(IoMode::Sync).write_budget(1 << 20);
    builder.nvm(dir.join(NVM), nvm_bytes).open(dir)
}

/// A scan agrees with gets and the count, and writes, an evacuation and reopening leave the right records.
pub fn check(dir: &Path) -> Option<()> {
    let records = accepted(open(dir, NVM_BYTES))?;
    let mut expected: BTreeMap<_, _> = accepted(records.iter().collect())?;
    assert_eq!(records.stats().records, expected.len() as u64);
    for (key, value) in &expected {
        assert_eq!(records.get(key).unwrap().as_ref(), Some(value), "{key:?}");
    }

    if let Some((key, _)) = expected.pop_last() {
        records.delete(key).unwrap();
    }
    expected.insert("new".into(), "value".into());
    records.put("new", "value").unwrap();
    accepted(records.evacuate_nvm())?;
    assert_eq!(accepted(records.iter().collect::<Result<BTreeMap<_, _>>>())?, expected);
    drop(records);
    assert_eq!(
        accepted(accepted(open(dir, 0))?.iter().collect::<Result<BTreeMap<_, _>>>())?,
        expected
    );
    Some(())
}
