//! Writes an SST file, and reads it through a cache. RocksDB's own files open in the same way.

use nvtier::{Cache, Table, TableOptions, TableWriter};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let path = dir.path().join("squares.sst");
    let mut writer = TableWriter::create(&path, &TableOptions::default())?;
    for number in 0..1000 {
        writer.put(format!("{number:03}"), (number * number).to_string())?;
    }
    println!("wrote {} bytes", writer.finish()?);

    let table = Table::open(&path, &Cache::builder().open()?)?;
    println!("012 is {:?}", table.get("012")?);
    for pair in table.range("100".."103").rev() {
        println!("{:?}", pair?);
    }
    Ok(())
}
