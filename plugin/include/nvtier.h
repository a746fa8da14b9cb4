/* The C interface of nvtier, a persistent cache of blocks on a fast device.
 *
 * Every function may be called from any thread. One that fails returns NULL or -1, and
 * nvtier_last_error() says why. A fault of the device is a miss, never a failed lookup.
 * A cache cannot be used in the child of a fork().
 */
#ifndef NVTIER_H
#define NVTIER_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct nvtier_cache nvtier_cache;

/* Keys outlive the process, so derive them from something that does too. */
typedef struct nvtier_key {
  uint8_t id[16];
  /* 0: the key can be given new bytes or removed, and its earlier value never comes back, even
   * after a crash. A change may wait for one small write.
   * 1: the key always means the same bytes. Changes never wait, but a removed block may return
   * after a restart. The two kinds are separate key spaces. */
  uint8_t immutable;
} nvtier_key;

/* Counts start at zero when the cache opens. Later releases add fields only at the end. */
typedef struct nvtier_counts {
  uint64_t hits;
  uint64_t misses;
  uint64_t capacity;      /* bytes of the NVM tier */
  uint64_t entries;       /* blocks on the device */
  uint64_t recovered;     /* blocks that were there when it was opened */
  uint64_t skipped;       /* inserted blocks that were not written */
  uint64_t bytes_read;
  uint64_t bytes_written; /* padding and metadata included */
  uint64_t errors;        /* reads and writes that failed, or came back damaged */
  uint64_t devices;       /* those that the URI names, missing ones included */
  uint64_t healthy_devices;
  uint64_t retired_segments; /* segments that are out of use after failures */
  double recovery_progress;  /* 0 to 1; below 1, lookups may miss blocks that are there */
} nvtier_counts;

/* Is lent a block until it returns. `index` is its key's position in the lookup. It runs on the
 * caller's thread, may use the cache, and must not throw or longjmp. */
typedef void (*nvtier_block_fn)(void* context, size_t index, const void* data, size_t size,
                                uint8_t tag);

/* Is lent text, which ends in a NUL, until it returns. */
typedef void (*nvtier_text_fn)(void* context, const char* text);

/* Opens nvtier://PATH?size=100GiB&admission=auto&dwpd=3. Opening a path again, with the same
 * options, shares the cache that is there. Each open needs its own close. Each &nvm=PATH adds a
 * device. A large cache goes on recovering its blocks after this returns. */
nvtier_cache* nvtier_open(const char* uri);

/* The last close writes out what is buffered and releases the device. Without it, exit() does
 * that. NULL is ignored. */
void nvtier_close(nvtier_cache* cache);

/* Copies the block and offers it to the cache, whose admission rule and write budget may decline
 * it. `tag` comes back with it. A block with tag 0 is compressed on the cache's own thread; give
 * any other to one that is compressed already. Returns 0. */
int nvtier_insert(nvtier_cache* cache, const nvtier_key* key, const void* data, size_t size,
                  uint8_t tag);

/* As nvtier_insert(), for a block that is known to be wanted: the admission rule is not asked. It
 * waits while a working device catches up, so it is for background threads. */
int nvtier_warm(nvtier_cache* cache, const nvtier_key* key, const void* data, size_t size,
                uint8_t tag);

/* Looks up `count` keys, with their reads in flight together, and calls `found` for each hit, in
 * order. Returns the number of hits. */
ptrdiff_t nvtier_lookup(nvtier_cache* cache, const nvtier_key* keys, size_t count,
                        nvtier_block_fn found, void* context);

/* Returns 1 if a lookup is very likely to hit, or else 0. It does no I/O and counts nothing. */
int nvtier_may_contain(nvtier_cache* cache, const nvtier_key* key);

/* Returns the hits that the block has had since it was written to the device, up to 6, or 0 if it
 * is not there. It does no I/O and counts nothing. */
int nvtier_hits(nvtier_cache* cache, const nvtier_key* key);

/* Returns 0, whether or not the block was there. */
int nvtier_remove(nvtier_cache* cache, const nvtier_key* key);

/* Makes what was admitted so far survive a crash. Correctness never needs it. Returns 0. */
int nvtier_flush(nvtier_cache* cache);

/* Fills `counts`. Pass sizeof(nvtier_counts) as `size`. Returns 0. */
int nvtier_stats(nvtier_cache* cache, nvtier_counts* counts, size_t size);

/* Calls `take` once, with every figure in Prometheus's text format. Returns 0. */
int nvtier_metrics(nvtier_cache* cache, nvtier_text_fn take, void* context);

/* The message of this thread's latest failure, or "". It lasts until the thread's next one. */
const char* nvtier_last_error(void);

/* Only with the `rocksdb` feature. Loading the library makes nvtier:// known to RocksDB; a program
 * that links it calls this once, so that the linker keeps that code. */
void nvtier_rocksdb_register(void);

/* Only with the `rocksdb` feature: nvtier::Attach() of nvtier_rocksdb.h, for bindings. Give a
 * rocksdb::Options, or else a rocksdb::DBOptions, a rocksdb::ColumnFamilyOptions or both, and NULL
 * for the rest. Returns 0, or -1 after it has called `refused` with the reason. */
int nvtier_rocksdb_attach(const char* uri, void* options, void* db_options, void* family_options,
                          nvtier_text_fn refused, void* context);

#ifdef __cplusplus
}
#endif

#endif /* NVTIER_H */
