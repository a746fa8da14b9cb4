# For RocksDB's own build. Link this directory to plugin/nvtier in its tree, and run
# `cmake -DROCKSDB_PLUGINS=nvtier`. RocksDB reads the C++ sources from nvtier.mk.

get_filename_component(nvtier_ROOT "${CMAKE_CURRENT_SOURCE_DIR}" REALPATH)
set(nvtier_TARGET_DIR "${nvtier_ROOT}/../target" CACHE PATH "Where cargo builds nvtier")
get_filename_component(nvtier_ARCHIVE "${nvtier_TARGET_DIR}/release/libnvtier_plugin.a" ABSOLUTE)
find_program(CARGO cargo REQUIRED)

add_custom_target(nvtier_cargo
  COMMAND "${CARGO}" build --release --target-dir "${nvtier_TARGET_DIR}"
  WORKING_DIRECTORY "${nvtier_ROOT}"
  BYPRODUCTS "${nvtier_ARCHIVE}"
  USES_TERMINAL VERBATIM)
add_library(nvtier_plugin STATIC IMPORTED GLOBAL)
set_target_properties(nvtier_plugin PROPERTIES
  IMPORTED_LOCATION "${nvtier_ARCHIVE}"
  INTERFACE_LINK_LIBRARIES "${CMAKE_DL_LIBS};m;pthread")
add_dependencies(nvtier_plugin nvtier_cargo)

set(nvtier_LIBS nvtier_plugin PARENT_SCOPE)
