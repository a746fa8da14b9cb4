// Which blocks a secondary cache without a listener keeps from the admission rule.

#include "../../rocksdb/heat.h"

#include "support.h"

namespace {

using nvtier::Heat;

// RocksDB puts the number of a file into the top bits.
uint64_t IdOf(uint64_t number) { return number << 56 | 0x123456789a; }

// A hundred files of 1 MiB, behind a cache that has been filled.
struct Levels {
  explicit Levels(uint64_t capacity) : heat(std::make_unique<Heat>(capacity)) {
    heat->NoteAdmitted(Heat::Verdict::kHot, 2 * capacity);
  }

  // Half of the reads go to the first `hot` files after `skipped`.
  void Read(uint64_t hot, uint64_t skipped = 0) {
    for (int read = 0; read < 50000; ++read) {
      const uint64_t file = 1 + skipped + random() % (random() % 2 ? hot : 100 - skipped);
      heat->NoteRead({IdOf(file), 0xabcdef123456 ^ random() % (1 << 18)});
    }
  }

  // How many of 1000 blocks are offered to a rule that admits one in `strictness`.
  int Offered(uint64_t file, int strictness = 1) {
    int offered = 0;
    for (int block = 0; block < 1000; ++block) {
      const Heat::Verdict verdict = heat->Judge({IdOf(file), 0});
      if (verdict == Heat::Verdict::kWithheld) continue;
      if (++offered % strictness == 0) heat->NoteAdmitted(verdict, 4096);
    }
    return offered;
  }

  const std::unique_ptr<Heat> heat;
  std::minstd_rand random;
};

void a_cold_files_blocks_are_withheld_only_where_they_crowd_out_others() {
  Levels tight(16 << 20), roomy(200 << 20), even(16 << 20);
  tight.Read(5), roomy.Read(5), even.Read(100);
  CHECK(tight.Offered(1) == 1000 && tight.Offered(50) == 300);
  CHECK(tight.Offered(50, /*strictness=*/4) > 990);
  CHECK(roomy.Offered(50) == 1000);
  int offered = 0;
  for (uint64_t file = 1; file <= 100; ++file) offered += even.Offered(file);
  CHECK(offered > 95000);
}

void a_compacted_files_blocks_are_withheld_once_it_is_no_longer_read() {
  Levels levels(200 << 20);
  levels.Read(5);
  levels.heat->NoteCompacted({IdOf(1), 0});
  CHECK(levels.Offered(1) == 1000);
  levels.Read(5, /*skipped=*/2);
  CHECK(levels.Offered(1) == 0 && levels.Offered(2) == 1000);
}

void TestHeat() {
  RUN(a_cold_files_blocks_are_withheld_only_where_they_crowd_out_others);
  RUN(a_compacted_files_blocks_are_withheld_once_it_is_no_longer_read);
}

}  // namespace
