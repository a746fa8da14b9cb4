//! With the `rocksdb` feature, compiles the C++ SecondaryCache into the library.
//!
//! It uses the system's RocksDB, unless `ROCKSDB_INCLUDE_DIR` names other headers. Then the library
//! is linked to the shared RocksDB in `ROCKSDB_LIB_DIR`, or without that takes the host's.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::metadata=root={}", env!("CARGO_MANIFEST_DIR"));
    // Its threads and its exit handler outlive a `dlclose`.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libnvtier_plugin.so");
    #[cfg(feature = "rocksdb")]
    compile_secondary_cache();
}

#[cfg(feature = "rocksdb")]
fn compile_secondary_cache() {
    let setting = |name| {
        println!("cargo::rerun-if-env-changed={name}");
        std::env::var_os(name).filter(|value| !value.is_empty()).map(std::path::PathBuf::from)
    };
    let (headers, libraries) = (setting("ROCKSDB_INCLUDE_DIR"), setting("ROCKSDB_LIB_DIR"));
    if let Some(headers) = headers.as_ref().filter(|it| !it.join("rocksdb/cache.h").exists()) {
        // The compiler would quietly take the system's.
        println!("cargo::error=ROCKSDB_INCLUDE_DIR: {} has no rocksdb/cache.h", headers.display());
        return;
    }
    println!("cargo::rerun-if-changed=include");
    println!("cargo::rerun-if-changed=rocksdb");
    println!("cargo::rerun-if-changed=rocksdb.cc");
    // So that a wrong pairing is refused before a second RocksDB starts; see `factories.cc`.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,initfirst");
    let mut build = cc::Build::new();
    if libraries.as_deref().is_some_and(has_old_strings) {
        build.define("_GLIBCXX_USE_CXX11_ABI", "0");
    }
    let compiled = build
        .cpp(true)
        .std("c++20")
        // `src/rocksdb.rs` exports these two.
        .define("nvtier_rocksdb_register", "nvtier_cxx_register")
        .define("nvtier_rocksdb_attach", "nvtier_cxx_attach")
        .includes(&headers)
        .file("rocksdb.cc")
        .try_compile("nvtier_rocksdb");
    if let Err(error) = compiled {
        println!("cargo::error={error}");
        println!(
            "cargo::error=this needs a C++20 compiler, and librocksdb-dev or ROCKSDB_INCLUDE_DIR"
        );
    }
    if let Some(libraries) = &libraries {
        println!("cargo::rustc-link-search=native={}", libraries.display());
    }
    if headers.is_none() || libraries.is_some() {
        println!("cargo::rustc-link-lib=dylib=rocksdb");
    }
}

/// Whether the RocksDB in this directory has the `std::string` of before C++11. The symbol of a function
/// that returns the new one is tagged.
#[cfg(feature = "rocksdb")]
fn has_old_strings(directory: &std::path::Path) -> bool {
    const UNTAGGED: &[u8] = b"GetRocksVersionAsStringEb";
    let library = std::fs::read(directory.join("librocksdb.so")).unwrap_or_default();
    library.windows(UNTAGGED.len()).any(|bytes| bytes == UNTAGGED)
}
