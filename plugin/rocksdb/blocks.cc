#include "blocks.h"

#include <dlfcn.h>

#include <cstring>
#include <unordered_map>

// RocksDB exports these, and installs no header for them.
namespace ROCKSDB_NAMESPACE {

class OffsetableCacheKey {
 public:
  OffsetableCacheKey(const std::string& db_id, const std::string& session, uint64_t file_number);

  uint64_t halves[2];
};

#if !NVTIER_SINCE(7, 10)
std::unordered_map<Cache::DeleterFn, CacheEntryRole> CopyCacheDeleterRoleMap();
#endif

}  // namespace ROCKSDB_NAMESPACE

namespace nvtier {
namespace {

using rocks::CacheEntryRole;

CacheEntryRole RoleOf(const Helper& helper) {
#if NVTIER_SINCE(7, 10)
  return helper.role;
#else
  const auto roles = rocks::CopyCacheDeleterRoleMap();
  const auto found = roles.find(helper.del_cb);
  return found == roles.end() ? CacheEntryRole::kMisc : found->second;
#endif
}

// An application may give its entries any role. Where RocksDB is a shared library, their callbacks
// still tell them apart. A program may also hold its own copy of one of RocksDB's templates.
bool HasForeignCode(const Helper& helper) {
  Dl_info code, library;
  return dladdr(reinterpret_cast<void*>(helper.size_cb), &code) &&
         dladdr(reinterpret_cast<void*>(&rocks::GetRocksBuildProperties), &library) &&
         code.dli_fbase != library.dli_fbase &&
         !(code.dli_sname && std::strstr(code.dli_sname, "_ZN7rocksdb"));
}

Kind Classify(const Helper& helper) {
  if (HasForeignCode(helper)) return Kind::kForeign;
  switch (RoleOf(helper)) {
    case CacheEntryRole::kDataBlock:
      return Kind::kData;
    case CacheEntryRole::kFilterBlock:
    case CacheEntryRole::kFilterMetaBlock:
    case CacheEntryRole::kIndexBlock:
    case CacheEntryRole::kOtherBlock:
      return Kind::kMetadata;
    case CacheEntryRole::kBlobValue:
      return Kind::kBlob;
    default:
      return Kind::kForeign;
  }
}

}  // namespace

std::optional<BlockId> BlockIdOf(const Slice& key) {
  BlockId id;
  if (key.size() != sizeof(id)) return std::nullopt;
  std::memcpy(&id, key.data(), sizeof(id));
  return id.file == 0 ? std::nullopt : std::optional(id);
}

uint64_t FileIdOf(const rocks::TableProperties& table) {
  if (table.db_session_id.empty() || table.orig_file_number == 0) return 0;
  return rocks::OffsetableCacheKey(table.db_id, table.db_session_id, table.orig_file_number)
      .halves[0];
}

Kind KindOf(const Helper* helper) {
  if (!helper || !helper->size_cb || !helper->saveto_cb) return Kind::kForeign;
  // Classifying is slow, and a process has about eight helpers.
  constexpr unsigned kRemembered = 16;
  thread_local struct {
    const Helper* helper;
    Kind kind;
  } known[kRemembered];
  thread_local unsigned next;
  for (const auto& entry : known) {
    if (entry.helper == helper) return entry.kind;
  }
  return (known[next++ % kRemembered] = {helper, Classify(*helper)}).kind;
}

}  // namespace nvtier
