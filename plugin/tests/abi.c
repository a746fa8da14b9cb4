/* The C interface, through its header. It makes its files in the current directory. */
#define _POSIX_C_SOURCE 200809L

#include <signal.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "../include/nvtier.h"
#include "check.h"

enum { BLOCKS = 100, BLOCK_BYTES = 3000 };

static nvtier_key key_of(int number, int immutable) {
  nvtier_key key = {{0}, (uint8_t)immutable};
  memcpy(key.id, &number, sizeof(number));
  return key;
}

static void insert(nvtier_cache* cache, nvtier_key key, int filling) {
  char block[BLOCK_BYTES];
  memset(block, filling, sizeof(block));
  CHECK(nvtier_insert(cache, &key, block, sizeof(block), filling % 2) == 0);
}

static void note_filling(void* fillings, size_t index, const void* data, size_t size, uint8_t tag) {
  const unsigned char* block = data;
  CHECK(size == BLOCK_BYTES && memcmp(block, block + 1, size - 1) == 0 && tag == block[0] % 2);
  ((int*)fillings)[index] = block[0];
}

/* Or -1 for a miss. */
static int filling_of(nvtier_cache* cache, nvtier_key key) {
  int filling = -1;
  const ptrdiff_t hits = nvtier_lookup(cache, &key, 1, note_filling, &filling);
  CHECK(hits == (filling >= 0));
  return filling;
}

static nvtier_counts counts_of(nvtier_cache* cache) {
  nvtier_counts counts;
  CHECK(nvtier_stats(cache, &counts, sizeof(counts)) == 0);
  return counts;
}

static nvtier_cache* open_filled(const char* uri, int immutable) {
  nvtier_cache* cache = nvtier_open(uri);
  CHECK(cache);
  for (int i = 0; i < BLOCKS; ++i) insert(cache, key_of(i, immutable), i);
  return cache;
}

static int file_has(const char* path, const char* words) {
  static char text[1 << 16];
  FILE* file = fopen(path, "r");
  CHECK(file);
  text[fread(text, 1, sizeof(text) - 1, file)] = 0;
  fclose(file);
  return strstr(text, words) != NULL;
}

static int refuses(const char* uri, const char* words) {
  return !nvtier_open(uri) && strstr(nvtier_last_error(), words);
}

/* Runs `body` in a process of its own, and returns how that ended. */
static int in_child(void (*body)(void)) {
  int status = 0;
  const pid_t child = fork();
  if (child == 0) {
    body();
    exit(0);
  }
  CHECK(waitpid(child, &status, 0) == child);
  return status;
}

static void a_batch_finds_blocks_with_their_tags_after_a_reopening(void) {
  nvtier_close(open_filled("nvtier://batch.nv?size=8MiB&admission=all", 1));
  nvtier_cache* cache = nvtier_open("nvtier://batch.nv");
  nvtier_key keys[2 * BLOCKS];
  int fillings[2 * BLOCKS];
  for (int i = 0; i < 2 * BLOCKS; ++i) keys[i] = key_of(i / 2, i % 2), fillings[i] = -1;
  CHECK(nvtier_lookup(cache, keys, 2 * BLOCKS, note_filling, fillings) == BLOCKS);
  for (int i = 0; i < 2 * BLOCKS; ++i) CHECK(fillings[i] == (i % 2 ? i / 2 : -1));
  CHECK(nvtier_may_contain(cache, &keys[0]) == 0 && nvtier_may_contain(cache, &keys[1]) == 1);

  const nvtier_counts counts = counts_of(cache);
  CHECK(counts.hits == BLOCKS && counts.misses == BLOCKS && counts.recovered == BLOCKS);
  CHECK(counts.capacity == 8 << 20 && counts.errors == 0);
  nvtier_close(cache);
}

static void fill_and_leave_open(void) {
  open_filled("nvtier://exit.nv?size=8MiB&admission=all&metrics_file=exit.prom", 1);
}

static void an_exit_without_a_close_loses_nothing(void) {
  CHECK(in_child(fill_and_leave_open) == 0);
  CHECK(file_has("exit.prom", "nvtier_nvm_written_blocks_total 100\n"));
  nvtier_cache* cache = nvtier_open("nvtier://exit.nv?metrics_file=exit.prom");
  for (int i = 0; i < BLOCKS; ++i) CHECK(filling_of(cache, key_of(i, 1)) == i);
  nvtier_close(cache);
  CHECK(file_has("exit.prom", "nvtier_lookups_total{outcome=\"nvm_hit\"} 100\n"));
}

static void change_and_be_killed(void) {
  nvtier_cache* cache = open_filled("nvtier://kill.nv?size=8MiB&admission=all", 0);
  const nvtier_key removed = key_of(1, 0);
  CHECK(nvtier_flush(cache) == 0 && nvtier_remove(cache, &removed) == 0);
  insert(cache, key_of(2, 0), 200);
  CHECK(filling_of(cache, removed) == -1 && filling_of(cache, key_of(2, 0)) == 200);
  raise(SIGKILL);
}

static void an_earlier_value_does_not_return_after_a_kill(void) {
  CHECK(WTERMSIG(in_child(change_and_be_killed)) == SIGKILL);
  nvtier_cache* cache = nvtier_open("nvtier://kill.nv");
  CHECK(filling_of(cache, key_of(1, 0)) == -1 && filling_of(cache, key_of(2, 0)) != 2);
  nvtier_close(cache);
}

static void do_nothing(void) { alarm(3); }

static void a_forked_child_exits_without_waiting_for_its_parents_cache(void) {
  nvtier_cache* cache = open_filled("nvtier://fork.nv?size=8MiB", 1);
  CHECK(in_child(do_nothing) == 0);
  nvtier_close(cache);
}

static void one_file_is_one_cache_until_its_last_close(void) {
  nvtier_cache* first = open_filled("nvtier://shared.nv?size=8MiB&admission=all", 1);
  nvtier_cache* second = nvtier_open("nvtier://./shared.nv?admission=all&size=8192KiB");
  CHECK(refuses("nvtier://shared.nv?size=8MiB", "another value of admission"));
  nvtier_close(first);
  CHECK(filling_of(second, key_of(7, 1)) == 7 && counts_of(second).recovered == 0);
  nvtier_close(second);

  nvtier_cache* third = nvtier_open("nvtier://shared.nv");
  CHECK(counts_of(third).recovered == BLOCKS);
  nvtier_close(third);
}

static void spend_the_burst(void) {
  nvtier_cache* cache =
      nvtier_open("nvtier://budget.nv?size=8MiB&admission=all&write_budget=1&write_burst=1MiB");
  for (int i = 0; i < 2000; ++i) {
    insert(cache, key_of(i + getpid() * 2000 % 1000003, 1), 1);
    if (i % 50 == 0) nvtier_flush(cache);
  }
  CHECK(counts_of(cache).bytes_written <= 1 << 20 && counts_of(cache).skipped > 1000);
}

static void an_exit_gives_no_new_burst(void) {
  for (int run = 0; run < 3; ++run) CHECK(in_child(spend_the_burst) == 0);
  nvtier_cache* cache = nvtier_open("nvtier://budget.nv");
  const uint64_t kept = counts_of(cache).recovered;
  CHECK(kept > 50 && kept * BLOCK_BYTES < 1 << 20);
  nvtier_close(cache);
}

static void other_peoples_files_are_kept(void) {
  FILE* file = fopen("notes.txt", "w");
  fputs("my notes", file);
  fclose(file);
  CHECK(refuses("nvtier://notes.txt?size=8MiB", "force=true"));
  CHECK(refuses("nvtier://notes.nv?size=8MiB&metrics_file=notes.txt", "metrics_file"));
  CHECK(file_has("notes.txt", "my notes"));
}

static void misuse_is_an_error(void) {
  CHECK(refuses(NULL, "uri is NULL") && refuses("nvtier://\xff", "UTF-8"));
  CHECK(refuses("nvtier://new.nv", "needs a size") && refuses("nvtier://new.nv?dwpd=x", "dwpd"));
  CHECK(access("new.nv", F_OK) != 0);

  nvtier_cache* cache = nvtier_open("nvtier://new.nv?size=8MiB");
  const nvtier_key key = key_of(1, 0);
  CHECK(nvtier_insert(NULL, &key, "", 0, 0) == -1 && nvtier_insert(cache, &key, NULL, 1, 0) == -1);
  CHECK(strcmp(nvtier_last_error(), "data is NULL") == 0);
  CHECK(nvtier_lookup(cache, &key, 1, NULL, NULL) == -1 && nvtier_remove(cache, NULL) == -1);

  /* As from a program that was built when the structure was shorter. */
  nvtier_counts counts = {.hits = 9, .misses = 9};
  CHECK(nvtier_stats(cache, &counts, sizeof(counts.hits)) == 0);
  CHECK(counts.hits == 0 && counts.misses == 9);
  nvtier_close(cache);
  nvtier_close(NULL);
}

static void several_devices_make_one_cache_in_any_order(void) {
  nvtier_cache* cache = open_filled("nvtier://one.nv?size=8MiB&nvm=two.nv&size=16MiB&discard", 1);
  nvtier_counts counts = counts_of(cache);
  CHECK(counts.capacity == 24 << 20 && counts.devices == 2 && counts.healthy_devices == 2);
  CHECK(counts.recovery_progress == 1 && counts.retired_segments == 0);
  CHECK(nvtier_open("nvtier://two.nv?size=16MiB&nvm=./one.nv&size=8MiB&discard") == cache);
  CHECK(!nvtier_open("nvtier://two.nv?size=16MiB&discard"));
  CHECK(strstr(nvtier_last_error(), "another value of nvm"));
  nvtier_close(cache);
  nvtier_close(cache);

  cache = nvtier_open("nvtier://gone/one.nv?nvm=two.nv");
  CHECK(cache);
  counts = counts_of(cache);
  CHECK(counts.capacity == 16 << 20 && counts.devices == 2 && counts.healthy_devices == 1);
  nvtier_close(cache);
}

static void a_warmed_block_passes_admission_and_counts_its_hits(void) {
  nvtier_cache* cache = nvtier_open("nvtier://warm.nv?size=8MiB&admission=random&random_share=0");
  const nvtier_key offered = key_of(1, 1), warmed = key_of(2, 1);
  const char block[BLOCK_BYTES] = {0};
  insert(cache, offered, 0);
  CHECK(nvtier_warm(cache, &warmed, block, sizeof(block), 0) == 0);
  CHECK(nvtier_hits(cache, &warmed) == 0 && filling_of(cache, warmed) == 0);
  CHECK(nvtier_hits(cache, &warmed) == 1 && filling_of(cache, offered) == -1);
  nvtier_close(cache);
}

int main(void) {
  RUN(a_warmed_block_passes_admission_and_counts_its_hits);
  RUN(several_devices_make_one_cache_in_any_order);
  RUN(a_batch_finds_blocks_with_their_tags_after_a_reopening);
  RUN(an_exit_without_a_close_loses_nothing);
  RUN(an_earlier_value_does_not_return_after_a_kill);
  RUN(a_forked_child_exits_without_waiting_for_its_parents_cache);
  RUN(one_file_is_one_cache_until_its_last_close);
  RUN(an_exit_gives_no_new_burst);
  RUN(other_peoples_files_are_kept);
  RUN(misuse_is_an_error);
  return 0;
}
