/* The native methods of nvtier.Library. Each returns null, or the reason why it failed.
 *
 * The plug-in takes RocksDB from its host, but the JVM loads RocksJava's library privately. So this
 * small one comes first, makes that library's symbols global, and then loads the plug-in. */
#define _GNU_SOURCE

#include <dlfcn.h>
#include <link.h>
#include <string.h>

#include "../include/nvtier.h"
#include "nvtier_Library.h"

static __typeof__(nvtier_rocksdb_attach)* attach;

struct Outcome {
  JNIEnv* env;
  jbyteArray reason;
};

struct Copies {
  int count;
  const char* path;
};

static jbyteArray bytes_of(JNIEnv* env, const char* text) {
  const jsize length = (jsize)strlen(text);
  const jbyteArray bytes = (*env)->NewByteArray(env, length);
  if (bytes) (*env)->SetByteArrayRegion(env, bytes, 0, length, (const jbyte*)text);
  return bytes;
}

static int note_rocksjava(struct dl_phdr_info* loaded, size_t size, void* context) {
  (void)size;
  struct Copies* copies = context;
  if (strstr(loaded->dlpi_name, "/librocksdbjni")) {
    ++copies->count;
    copies->path = loaded->dlpi_name;
  }
  return 0;
}

static const char* load_plugin(const char* path) {
  struct Copies rocksjava = {0, NULL};
  dl_iterate_phdr(note_rocksjava, &rocksjava);
  if (rocksjava.count == 0) return "librocksdbjni is not loaded";
  if (rocksjava.count > 1) return "several class loaders have each loaded a librocksdbjni";
  if (!dlopen(rocksjava.path, RTLD_LAZY | RTLD_NOLOAD | RTLD_GLOBAL)) {
    return "cannot reach the symbols of librocksdbjni";
  }
  void* const plugin = dlopen(path, RTLD_NOW);
  attach = plugin ? dlsym(plugin, "nvtier_rocksdb_attach") : NULL;
  return attach ? NULL : dlerror();
}

JNIEXPORT jbyteArray JNICALL Java_nvtier_Library_nativeLoadPlugin(JNIEnv* env, jclass library,
                                                                  jbyteArray path) {
  (void)library;
  jbyte* const text = (*env)->GetByteArrayElements(env, path, NULL);
  if (!text) return NULL; /* An OutOfMemoryError is pending. */
  const char* const failure = load_plugin((const char*)text);
  const jbyteArray reason = failure ? bytes_of(env, failure) : NULL;
  (*env)->ReleaseByteArrayElements(env, path, text, JNI_ABORT);
  return reason;
}

static void keep_reason(void* context, const char* reason) {
  struct Outcome* outcome = context;
  outcome->reason = bytes_of(outcome->env, reason);
}

JNIEXPORT jbyteArray JNICALL Java_nvtier_Library_nativeAttach(JNIEnv* env, jclass library,
                                                              jbyteArray uri, jlong options,
                                                              jlong database, jlong family) {
  (void)library;
  jbyte* const text = (*env)->GetByteArrayElements(env, uri, NULL);
  if (!text) return NULL; /* An OutOfMemoryError is pending. */
  struct Outcome outcome = {env, NULL};
  attach((const char*)text, (void*)options, (void*)database, (void*)family, keep_reason, &outcome);
  (*env)->ReleaseByteArrayElements(env, uri, text, JNI_ABORT);
  return outcome.reason;
}
