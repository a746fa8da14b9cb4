package nvtier;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.IOException;
import java.io.InputStream;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.function.Consumer;
import org.rocksdb.RocksDB;

/** The two native libraries in the jar: the functions of jni.c, and the plug-in that they load. */
final class Library {
  private static boolean isLoaded;

  private Library() {}

  /** Returns the reason for a refusal, or null. A handle that is not given is 0. */
  static String attach(String uri, long options, long database, long family) {
    load();
    final byte[] refusal = nativeAttach(terminated(uri), options, database, family);
    return refusal == null ? null : new String(refusal, UTF_8);
  }

  private static synchronized void load() {
    if (isLoaded) {
      return;
    }
    RocksDB.loadLibrary();
    try {
      unpack("libnvtier_jni.so", System::load);
      unpack("libnvtier_plugin.so", Library::loadPlugin);
    } catch (IOException cause) {
      throw new UnsatisfiedLinkError("cannot unpack nvtier into java.io.tmpdir: " + cause);
    }
    isLoaded = true;
  }

  private static void unpack(String name, Consumer<String> load) throws IOException {
    // Only this user can write to it, so nobody can swap the library.
    final Path directory = Files.createTempDirectory("nvtier");
    final Path file = directory.resolve(name).toAbsolutePath();
    try (InputStream packed = Library.class.getResourceAsStream(name)) {
      if (packed == null) {
        throw new UnsatisfiedLinkError("nvtier's jar lacks " + name);
      }
      Files.copy(packed, file);
      load.accept(file.toString());
    } finally {
      Files.deleteIfExists(file);
      Files.delete(directory);
    }
  }

  private static void loadPlugin(String path) {
    final byte[] failure = nativeLoadPlugin(terminated(path));
    if (failure != null) {
      throw new UnsatisfiedLinkError(
          "nvtier's jar must be built for this RocksJava: " + new String(failure, UTF_8));
    }
  }

  private static byte[] terminated(String text) {
    return (text + '\0').getBytes(UTF_8);
  }

  private static native byte[] nativeLoadPlugin(byte[] path);

  private static native byte[] nativeAttach(byte[] uri, long options, long database, long family);
}
