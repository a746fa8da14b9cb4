//! Queries Parquet files in S3 through the cache. Run it twice: the second run fetches nothing.
//!
//! ```sh
//! cargo run --example parquet -- ENDPOINT BUCKET ACCESS_KEY SECRET_KEY CACHE_FILE
//! ```
//!
//! If the bucket has nothing under `nvtier-example/`, it first writes four files there.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Result, bail};
use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, Int64Array, RecordBatch};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt, TryStreamExt};
use nvtier::Cache;
use nvtier_object_store::CachedStore;
use object_store::aws::AmazonS3Builder;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use parquet::arrow::arrow_reader::ArrowReaderOptions;
use parquet::arrow::async_reader::AsyncFileReader;
use parquet::arrow::{ArrowWriter, ParquetRecordBatchStreamBuilder, ProjectionMask};
use parquet::errors::{ParquetError, Result as ParquetResult};
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};

const FOLDER: &str = "nvtier-example";

#[tokio::main]
async fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [endpoint, bucket, access_key, secret_key, cache_file] = &arguments[..] else {
        bail!("usage: parquet ENDPOINT BUCKET ACCESS_KEY SECRET_KEY CACHE_FILE");
    };
    // With object_store's `aws` feature, this line is not needed.
    #[allow(deprecated, reason = "ring builds quickly, and MinIO is reached without TLS")]
    drop(rustls::crypto::ring::default_provider().install_default());
    let s3 = AmazonS3Builder::new()
        .with_endpoint(endpoint)
        .with_allow_http(true)
        .with_bucket_name(bucket)
        .with_access_key_id(access_key)
        .with_secret_access_key(secret_key)
        .build()?;

    let cache = Cache::builder().dram(16 << 20).nvm(cache_file, 256 << 20).open_async().await?;
    let store = CachedStore::new(Arc::new(s3), cache)
        .named(&format!("{endpoint}/{bucket}"))
        .immutable(|path| path.extension() == Some("parquet"));

    if list(&store).await?.is_empty() {
        write_sales(&store).await?;
    }
    for (shop, cents) in sales_by_shop(&store).await? {
        println!("shop {shop}: {cents}");
    }
    let stats = store.stats();
    eprintln!("fetched {} bytes in {} requests", stats.bytes_fetched, stats.requests);
    eprintln!("saved {} bytes and {} requests", stats.bytes_saved, stats.requests_saved);
    Ok(store.cache().flush_async().await?)
}

async fn list(store: &dyn ObjectStore) -> Result<Vec<ObjectMeta>> {
    Ok(store.list(Some(&FOLDER.into())).try_collect().await?)
}

async fn write_sales(store: &dyn ObjectStore) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(1);
    for file in 0..4 {
        let mut column = |limit| -> ArrayRef {
            Arc::new(Int64Array::from_iter_values((0..100_000).map(|_| random.i64(0..limit))))
        };
        let columns = [("shop", column(5)), ("cents", column(1 << 20)), ("card", column(1 << 60))];
        let batch = RecordBatch::try_from_iter(columns)?;
        let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), None)?;
        writer.write(&batch)?;
        let path = Path::from(format!("{FOLDER}/{file}.parquet"));
        store.put(&path, writer.into_inner()?.into()).await?;
    }
    Ok(())
}

/// `SELECT shop, SUM(cents) GROUP BY shop`. Nothing from here on knows of the cache.
async fn sales_by_shop(store: &(impl ObjectStore + Clone)) -> Result<BTreeMap<i64, i64>> {
    let mut sums = BTreeMap::new();
    for meta in list(store).await? {
        let file = File { store: Arc::new(store.clone()), meta };
        let builder = ParquetRecordBatchStreamBuilder::new(file).await?;
        let columns = ProjectionMask::columns(builder.parquet_schema(), ["shop", "cents"]);
        let mut batches = builder.with_projection(columns).build()?;
        while let Some(batch) = batches.try_next().await? {
            let column = |at| batch.column(at).as_primitive::<Int64Type>().values();
            for (&shop, cents) in column(0).iter().zip(column(1)) {
                *sums.entry(shop).or_default() += cents;
            }
        }
    }
    Ok(sums)
}

struct File {
    store: Arc<dyn ObjectStore>,
    meta: ObjectMeta,
}

impl AsyncFileReader for File {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, ParquetResult<Bytes>> {
        self.store.get_range(&self.meta.location, range).map_err(external).boxed()
    }

    fn get_byte_ranges(
        &mut self,
        all: Vec<Range<u64>>,
    ) -> BoxFuture<'_, ParquetResult<Vec<Bytes>>> {
        async move { self.store.get_ranges(&self.meta.location, &all).await.map_err(external) }
            .boxed()
    }

    fn get_metadata<'a>(
        &'a mut self,
        _: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, ParquetResult<Arc<ParquetMetaData>>> {
        let size = self.meta.size;
        ParquetMetaDataReader::new().load_and_finish(self, size).map_ok(Arc::new).boxed()
    }
}

fn external(error: object_store::Error) -> ParquetError {
    ParquetError::External(error.into())
}
