// What Attach adds to a secondary cache: freeing, warming, and the blocks that only DRAM has.

#include <filesystem>

#include "support.h"

namespace {

void a_refusal_names_its_cause_and_changes_nothing() {
  const auto refuses = [](const std::string& uri, Options options, const char* words) {
    const auto factory = options.table_factory;
    return Has(nvtier::Attach(uri, &options).ToString(), words) && options.listeners.empty() &&
           options.table_factory == factory && access("refused.nv", F_OK) != 0;
  };
  const std::string uri = UriOf("refused") + "&block_cache=1MiB";
  CHECK(refuses(UriOf("refused"), {}, "block_cache is missing"));
  CHECK(refuses(uri + "&warm=soon", {}, "warm=soon"));
  CHECK(refuses(uri + '\0', {}, "NUL"));
  Options plain, uncached;
  plain.table_factory.reset(NewPlainTableFactory());
  CHECK(refuses(uri, plain, "block-based"));
  uncached.lowest_used_cache_tier = CacheTier::kVolatileTier;
  CHECK(refuses(uri, uncached, "lowest_used_cache_tier"));
}

void attaching_keeps_the_other_settings_and_shares_the_caches() {
  BlockBasedTableOptions table;
  table.block_size = 8192;
  Options options = OptionsWith(table);
  const auto statistics = options.statistics = CreateDBStatistics();
  const Options once = Attached(UriOf("shared"), options), twice = Attached(UriOf("shared"), once);
  CHECK(TableOptionsOf(twice).block_cache == TableOptionsOf(once).block_cache);
  CHECK(TableOptionsOf(twice).block_size == 8192 && twice.statistics == once.statistics);
  CHECK(twice.listeners.size() == 1 && twice.table_properties_collector_factories.size() == 1);

  const auto db = Open(twice, "shared");
  Write(*db);
  statistics->set_stats_level(kAll);
  CHECK(Read(*db) == 0 && statistics->getTickerCount(SECONDARY_CACHE_HITS) > 200);
  CHECK(twice.statistics->getTickerCount(NUMBER_KEYS_READ) == kKeys);
  CHECK(twice.statistics->get_stats_level() == kAll);
}

void the_blocks_of_deleted_files_are_freed() {
  const std::string uri = UriOf("freed") + "&warm=false";
  {
    const auto db = Open(Attached(uri), "freed");
    Write(*db);
    CHECK(Read(*db) > 400);
  }
  const auto db = Open(Attached(uri), "freed");
  CHECK(CountsOf(uri).entries > 400 && Read(*db, 0, 1000) == 0);
  Write(*db, 1);
  RewriteFiles(*db);
  CHECK(CountsOf(uri).entries == 0);

  // Nor do those come back that DRAM still had.
  const uint64_t blocks = Read(*db, 0, kKeys, 1);
  CHECK(CountsOf(uri).entries > 400 && CountsOf(uri).entries < blocks - 20);
  Ok(DeleteFilesInRange(db.get(), db->DefaultColumnFamily(), nullptr, nullptr));
  CHECK(CountsOf(uri).entries == 0);
}

void OnlyTheHotPartIsWarmed(const std::string& name, const Options& options) {
  Write(*Open(options, name));
  const auto db = Open(Attached(UriOf(name), options), name);
  for (int pass = 0; pass < 2; ++pass) Read(*db, 0, kKeys / 4);
  Write(*db, 0, /*step=*/500);
  RewriteFiles(*db);
  const uint64_t cached = CountsOf(UriOf(name)).entries;
  const uint64_t hot_reads = Read(*db, 0, kKeys / 4), cold_reads = Read(*db, kKeys / 4);
  printf("     %s: %lu blocks warmed, then %lu hot and %lu cold ones read\n", name.c_str(), cached,
         hot_reads, cold_reads);
  CHECK(hot_reads < 20 && cold_reads > 300 && cached < 200);
}

void a_compaction_warms_only_what_was_hot_in_every_kind_of_table() {
  OnlyTheHotPartIsWarmed("lz4", OptionsWith());
  Options raw = OptionsWith(), trained = OptionsWith();
  raw.compression = kNoCompression;
  OnlyTheHotPartIsWarmed("raw", raw);
  trained.compression = kZSTD;
  trained.compression_opts.max_dict_bytes = 4096;
  OnlyTheHotPartIsWarmed("dictionary", trained);

  BlockBasedTableOptions partitioned, hashed;
  partitioned.index_type = BlockBasedTableOptions::kTwoLevelIndexSearch;
  partitioned.filter_policy.reset(NewBloomFilterPolicy(10));
  partitioned.partition_filters = partitioned.cache_index_and_filter_blocks = true;
  OnlyTheHotPartIsWarmed("partitioned", OptionsWith(partitioned));
  hashed.data_block_index_type = BlockBasedTableOptions::kDataBlockBinaryAndHash;
  OnlyTheHotPartIsWarmed("hashed", OptionsWith(hashed));
}

void data_that_is_no_longer_read_is_not_warmed_again() {
  const auto db = Open(Attached(UriOf("unread")), "unread");
  Write(*db);
  CHECK(CountsOf(UriOf("unread")).entries > 400);
  Write(*db, 0, /*step=*/500);
  RewriteFiles(*db);
  CHECK(CountsOf(UriOf("unread")).entries == 0);
}

void flushes_are_warmed_only_while_they_are_read() {
  Options options = OptionsWith();
  options.disable_auto_compactions = true;
  const auto db = Open(Attached(UriOf("flushes"), options), "flushes");
  for (int version = 0; version < 2; ++version) {
    Write(*db, version);
    CHECK(Read(*db, 0, kKeys, version) == 0);
  }
  Write(*db, 2);
  const uint64_t cached = CountsOf(UriOf("flushes")).entries;
  Write(*db, 3);
  CHECK(CountsOf(UriOf("flushes")).entries <= cached + 40 && Read(*db, 0, kKeys, 3) > 400);
}

void what_multiget_reads_is_cached() {
  Write(*Open(OptionsWith(), "batches"));
  const auto db = Open(Attached(UriOf("batches")), "batches");
  for (int first = 0; first < kKeys / 2; first += 10) {
    const std::string names[] = {KeyOf(first), KeyOf(first + kKeys / 2)};
    const Slice keys[] = {names[0], names[1]};
    PinnableSlice values[2];
    Status statuses[2];
    db->MultiGet({}, db->DefaultColumnFamily(), 2, keys, values, statuses);
    CHECK(values[0] == ValueOf(first) && values[1] == ValueOf(first + kKeys / 2));
  }
  CHECK(CountsOf(UriOf("batches")).entries > 400);
}

const char kRoomyUri[] = "nvtier://roomy.nv?size=16MiB&block_cache=16MiB&write_buffer=1MiB";

[[noreturn]] void ReadAndExitWithoutClosing() {
  const auto db = Open(Attached(kRoomyUri), "roomy");
  CHECK(Read(*db, kKeys / 2) > 200);
  exit(0);
}

void blocks_that_never_left_dram_are_warm_after_a_close_or_an_exit() {
  Write(*Open(OptionsWith(), "roomy"));
  CHECK(Read(*Open(Attached(kRoomyUri), "roomy"), 0, kKeys / 2) > 200);
  const std::string program = std::filesystem::read_symlink("/proc/self/exe");
  CHECK(system(("'" + program + "' exit").c_str()) == 0);
  CHECK(Read(*Open(Attached(kRoomyUri), "roomy")) == 0);
}

void TestAttach() {
  RUN(a_refusal_names_its_cause_and_changes_nothing);
  RUN(attaching_keeps_the_other_settings_and_shares_the_caches);
  RUN(the_blocks_of_deleted_files_are_freed);
  RUN(a_compaction_warms_only_what_was_hot_in_every_kind_of_table);
  RUN(data_that_is_no_longer_read_is_not_warmed_again);
  RUN(flushes_are_warmed_only_while_they_are_read);
  RUN(blocks_that_never_left_dram_are_warm_after_a_close_or_an_exit);
  RUN(what_multiget_reads_is_cached);
}

}  // namespace
