//! The server that `with-minio` starts.

use object_store::ClientConfigKey;
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey, S3CopyIfNotExists};

/// A client for one of its buckets. It looks nowhere else for an endpoint or for keys.
///
/// # Panics
///
/// Unless the program runs under `adapters/with-minio`.
pub fn minio(bucket: &str) -> AmazonS3 {
    builder(bucket).build().expect("the settings are complete")
}

/// As [`minio`], with a new connection for each request. After a put whose precondition fails, MinIO
/// resets the connection, and another put that has taken it up by then is not tried again.
///
/// # Panics
///
/// As [`minio`] does.
pub fn minio_without_pool(bucket: &str) -> AmazonS3 {
    let idle_connections = AmazonS3ConfigKey::Client(ClientConfigKey::PoolMaxIdlePerHost);
    builder(bucket).with_config(idle_connections, "0").build().expect("the settings are complete")
}

fn builder(bucket: &str) -> AmazonS3Builder {
    let port = std::env::var("NVTIER_MINIO_PORT").ok().and_then(|it| it.parse::<u16>().ok());
    let port = port.expect("run this under adapters/with-minio");
    // It fails only if an earlier call has done it.
    #[allow(deprecated, reason = "ring builds quickly, and MinIO is reached without TLS")]
    drop(rustls::crypto::ring::default_provider().install_default());
    AmazonS3Builder::new()
        .with_endpoint(format!("http://127.0.0.1:{port}"))
        .with_allow_http(true)
        .with_region("us-east-1")
        .with_bucket_name(bucket)
        .with_access_key_id("nvtier")
        .with_secret_access_key("nvtier-secret")
        .with_copy_if_not_exists(S3CopyIfNotExists::Multipart)
}
