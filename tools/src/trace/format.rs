//! The formats that a trace may be in.

use std::fmt;

use clap::ValueEnum;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Format {
    Nvtier,
    Rocksdb,
    Csv,
    Arc,
    Msr,
    MetaKv,
    MetaBlock,
    Twitter,
    Tencent,
    Alibaba,
    Spc,
    Blkparse,
    Fio,
    OracleGeneral,
    U32le,
    U32be,
    U64le,
    U64be,
    Ids,
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().expect("no format is skipped").get_name())
    }
}
