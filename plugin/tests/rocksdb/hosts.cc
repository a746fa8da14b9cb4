// The other things that applications do with RocksDB and its block cache.

#include <sys/stat.h>

#include <cstring>

#include "rocksdb/env_encryption.h"
#include "rocksdb/utilities/cache_dump_load.h"
#include "rocksdb/utilities/options_util.h"
#include "support.h"

namespace {

void a_bad_option_reaches_rocksdb_by_name() {
  for (const std::string option : {"dwpd=lots", "sise", "block_cache"}) {
    std::shared_ptr<SecondaryCache> cache;
    const std::string uri = "nvtier://bad.nv?size=8MiB&" + option;
    const std::string error = SecondaryCache::CreateFromString({}, uri, &cache).ToString();
    CHECK(!cache && error.find(option) < error.find(uri));
  }
}

// An application's entries, whose values are single letters.
struct Letters {
  static size_t Size(void*) { return 1; }
  static void* New(const void* letter) { return new char(*static_cast<const char*>(letter)); }
  template <typename Out>
  static Status Save(void* letter, size_t, size_t, Out* out) {
    std::memcpy(out, letter, 1);
    return Status::OK();
  }
#if NVTIER_SINCE(8, 1)
  static void Delete(void* letter, MemoryAllocator*) { delete static_cast<char*>(letter); }
  static Status Create(const Slice& saved,
#if NVTIER_SINCE(8, 7)
                       CompressionType, CacheTier,
#endif
                       Cache::CreateContext*, MemoryAllocator*, void** letter, size_t* charge) {
    *letter = New(saved.data()), *charge = 1;
    return Status::OK();
  }
  Cache::Handle* Find(Cache& cache, const Slice& key) { return cache.Lookup(key, &helper); }

  const CacheEntryRole role;
  const Cache::CacheItemHelper basic{role, &Delete};
  const Cache::CacheItemHelper helper{role, &Delete, &Size, &Save<char>, &Create, &basic};
#else
  static void Delete(const Slice&, void* letter) { delete static_cast<char*>(letter); }
  Cache::Handle* Find(Cache& cache, const Slice& key) {
    const auto create = [](const void* saved, size_t, void** letter, size_t* charge) {
      *letter = New(saved), *charge = 1;
      return Status::OK();
    };
    return cache.Lookup(key, &helper, create, Cache::Priority::LOW, /*wait=*/true);
  }

  const CacheEntryRole role;
  const Cache::CacheItemHelper helper{&Size, &Save<void>, &Delete};
#endif
};

void an_applications_own_key_never_gives_an_old_value() {
  static Letters kinds[] = {{CacheEntryRole::kMisc}, {CacheEntryRole::kDataBlock}};
  for (Letters& letters : kinds) {
    Options options = OptionsWith();
    UseAsSecondaryCache(UriOf("own") + "&admission=all", options);
    Cache& cache = *TableOptionsOf(options).block_cache;
    for (const char* value : {"a", "b"}) {
      Ok(cache.Insert("a key of 16 long", Letters::New(value), &letters.helper, 1));
      cache.SetCapacity(0);
      cache.SetCapacity(kSmallCacheBytes);
    }
    cache.Erase("a key of 16 long");
    CHECK(!letters.Find(cache, "a key of 16 long"));
  }
}

// Damages a value in the database's one table, reads it unverified, and restores the table.
void ReadADamagedBlock(const std::string& name, const std::function<Options()>& plugged) {
  Options raw = OptionsWith();
  raw.compression = kNoCompression;
  std::vector<LiveFileMetaData> files;
  {
    const auto db = Open(raw, name);
    Write(*db);
    db->GetLiveFilesMetaData(&files);
  }
  const std::string path = name + files.at(0).name, sound = ContentsOf(path);
  std::string damaged = sound;
  damaged.at(damaged.find(ValueOf(7)) + 50) ^= 1;
  std::ofstream(path) << damaged;
  {
    const auto db = Open(plugged(), name);
    ReadOptions careless;
    careless.verify_checksums = false;
    std::string value;
    Ok(db->Get(careless, KeyOf(7), &value));
    CHECK(value != ValueOf(7));
    Read(*db, 100);
  }
  std::ofstream(path) << sound;
}

void a_block_that_was_read_unverified_does_not_outlive_the_process() {
  const auto plugged = [] { return Attached(UriOf("unverified")); };
  ReadADamagedBlock("unverified", plugged);
  const auto db = Open(plugged(), "unverified");
  CHECK(Read(*db, 100) == 0 && Read(*db, 7, 8) == 1);
}

void a_compaction_takes_no_block_from_the_device() {
  const auto plugged = [] {
    Options options = OptionsWith();
    UseAsSecondaryCache(UriOf("laundered"), options);
    return options;
  };
  ReadADamagedBlock("laundered", plugged);
  const auto db = Open(plugged(), "laundered");
  Write(*db, 0, /*step=*/500);
  RewriteFiles(*db);
  Read(*db);
  CHECK(Has(ContentsOf("laundered/LOG"), "verify_checksums=false"));
}

void a_host_may_cast_the_cache() {
  const Options options = Attached(UriOf("cast"));
  struct HostsOwn {
    virtual ~HostsOwn() = default;
  };
  CHECK(!dynamic_cast<HostsOwn*>(TableOptionsOf(options).block_cache.get()));
  CHECK(!dynamic_cast<HostsOwn*>(options.listeners[0].get()));
  CHECK(dynamic_cast<Customizable*>(options.statistics.get()));
}

#if NVTIER_SINCE(8, 9)
void the_tiered_cache_can_be_resized() {
  const Options options = Attached(UriOf("resized") + "&block_cache=3MiB&compressed_cache=1MiB");
  const std::shared_ptr<Cache>& cache = TableOptionsOf(options).block_cache;
  size_t compressed = 0;
  Ok(UpdateTieredCache(cache, 8 << 20));
  Ok(cache->GetSecondaryCacheCapacity(compressed));
  CHECK(compressed == 2 << 20);
}
#endif

#if NVTIER_SINCE(9, 7)
void an_option_string_makes_a_block_cache_that_is_warm_after_a_restart() {
  Write(*Open(OptionsWith(), "string"));
  for (const bool is_warm : {false, true}) {
    const std::string id = UriOf("string") + "&block_cache=16MiB";
    Options options;
    Ok(GetOptionsFromString(Options(), "block_based_table_factory={block_cache={id=" + id + "}}",
                            &options));
    AwaitRecovery(id);
    size_t capacity = 0;
    Ok(TableOptionsOf(options).block_cache->GetSecondaryCacheCapacity(capacity));
    CHECK(capacity == 16 << 20 && (Read(*Open(options, "string")) == 0) == is_warm);
  }
}
#endif

void a_cache_dump_is_loaded_whole() {
  const CacheDumpOptions dumping = {SystemClock::Default().get()};
  Options options = OptionsWith();
  SetBlockCache(NewLRUCache(64 << 20), options);
  {
    const auto db = Open(options, "dumped");
    Write(*db);
    Read(*db);
    std::unique_ptr<CacheDumpWriter> writer;
    std::unique_ptr<CacheDumper> dumper;
    Ok(NewToFileCacheDumpWriter(FileSystem::Default(), {}, "dump", &writer));
    Ok(NewDefaultCacheDumper(dumping, TableOptionsOf(options).block_cache, std::move(writer),
                             &dumper));
    Ok(dumper->SetDumpFilter({db.get()}));
    Ok(dumper->DumpCacheEntriesToWriter());
  }
  // The dump is twice the write buffer, and the rule admits nothing.
  const std::string uri = UriOf("dumped") + "&write_buffer=1MiB&admission=random&random_share=0";
  std::shared_ptr<SecondaryCache> secondary;
  std::unique_ptr<CacheDumpReader> reader;
  std::unique_ptr<CacheDumpedLoader> loader;
  Ok(SecondaryCache::CreateFromString({}, uri, &secondary));
  Ok(NewFromFileCacheDumpReader(FileSystem::Default(), {}, "dump", &reader));
  Ok(NewDefaultCacheDumpedLoader(dumping, TableOptionsOf(options), secondary, std::move(reader),
                                 &loader));
  Ok(loader->RestoreCacheEntriesToSecondaryCache());
  UseAsSecondaryCache(uri, options);
  CHECK(Read(*Open(options, "dumped")) == 0);
}

void blobs_are_cached_with_a_warning() {
  Options options = Attached(UriOf("blobs"));
  options.enable_blob_files = true;
  options.blob_cache = TableOptionsOf(options).block_cache;
  const auto db = Open(options, "blobs");
  Write(*db);
  CHECK(Has(StderrOf([&] { Read(*db, 0, 2000); }), "start cold"));
  const uint64_t hits = CountsOf(UriOf("blobs")).hits;
  Read(*db, 0, 2000);
  CHECK(CountsOf(UriOf("blobs")).hits > hits + 1000);
}

void loaded_options_warn_until_they_are_attached_again() {
  CHECK(StderrOf([] { Write(*Open(Attached(UriOf("loaded")), "loaded")); }).empty());
  DBOptions db_options;
  std::vector<ColumnFamilyDescriptor> families;
  Ok(LoadLatestOptions(ConfigOptions(), "loaded", &db_options, &families));
  const Options loaded(db_options, families.at(0).options);
  const auto read_attached = [&] {
    CHECK(Read(*Open(Attached(UriOf("loaded"), loaded), "loaded")) == 0);
  };
  CHECK(StderrOf(read_attached).empty());
  CHECK(Has(StderrOf([&] { Open(loaded, "loaded"); }), "call Attach after LoadLatestOptions"));
}

void an_encrypted_database_gets_a_warning_and_a_private_file() {
  std::shared_ptr<EncryptionProvider> provider;
  Ok(EncryptionProvider::CreateFromString({}, "CTR://test", &provider));
  const std::unique_ptr<Env> env(NewEncryptedEnv(Env::Default(), provider));
  Options options = OptionsWith();
  options.env = env.get();
  CHECK(Has(StderrOf([&] { options = Attached(UriOf("secret"), options); }), "in the clear"));
  const auto db = Open(options, "secret");
  Write(*db);
  struct stat file;
  CHECK(Read(*db) == 0 && stat("secret.nv", &file) == 0 && (file.st_mode & 0777) == 0600);
}

void TestHosts() {
  RUN(a_bad_option_reaches_rocksdb_by_name);
  RUN(an_applications_own_key_never_gives_an_old_value);
  RUN(a_block_that_was_read_unverified_does_not_outlive_the_process);
  RUN(a_compaction_takes_no_block_from_the_device);
  RUN(a_host_may_cast_the_cache);
#if NVTIER_SINCE(8, 9)
  RUN(the_tiered_cache_can_be_resized);
#endif
#if NVTIER_SINCE(9, 7)
  RUN(an_option_string_makes_a_block_cache_that_is_warm_after_a_restart);
#endif
  RUN(a_cache_dump_is_loaded_whole);
  RUN(blobs_are_cached_with_a_warning);
  RUN(loaded_options_warn_until_they_are_attached_again);
  RUN(an_encrypted_database_gets_a_warning_and_a_private_file);
}

}  // namespace
