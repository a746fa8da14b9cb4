package nvtier;

import java.lang.reflect.Field;
import org.rocksdb.ColumnFamilyOptions;
import org.rocksdb.DBOptions;
import org.rocksdb.Options;
import org.rocksdb.RocksObject;

/**
 * Puts an nvtier cache on a fast device behind RocksJava's block cache.
 *
 * <pre>{@code
 * Nvtier.attach("nvtier:///fast/cache.nv?size=100GiB&block_cache=1GiB", options);
 * }</pre>
 *
 * <p>The options get a block cache of the URI's {@code block_cache} bytes, with nvtier behind it. The
 * blocks of deleted files are freed, and the hot part of new files is warmed. All calls with the same
 * URI share both caches, which close with the last options and database that use them.
 *
 * <p>Call it last. A later {@code setTableFormatConfig} replaces the block cache. Do not call {@code
 * listeners()} afterwards: RocksJava takes every listener for a Java object, and may crash on ours.
 *
 * <p>Each method throws {@link IllegalArgumentException} if the URI, the device or the options are
 * refused, and {@link UnsatisfiedLinkError} if the jar was built for another RocksJava.
 */
public final class Nvtier {
  private Nvtier() {}

  /** Attaches the cache to a database and its default column family, and returns the options. */
  public static Options attach(String uri, Options options) {
    // Kafka Streams gives its RocksDBConfigSetter a subclass that stands for two other objects.
    final DBOptions database = part(options, DBOptions.class);
    final ColumnFamilyOptions family = part(options, ColumnFamilyOptions.class);
    if (database != null && family != null) {
      attach(uri, 0, handle(database), handle(family));
    } else {
      attach(uri, handle(options), 0, 0);
    }
    return options;
  }

  /** Attaches the cache to a database, whose column families need it too. Returns the options. */
  public static DBOptions attach(String uri, DBOptions options) {
    attach(uri, 0, handle(options), 0);
    return options;
  }

  /** Attaches the cache to a column family, whose database needs it too. Returns the options. */
  public static ColumnFamilyOptions attach(String uri, ColumnFamilyOptions options) {
    attach(uri, 0, 0, handle(options));
    return options;
  }

  private static void attach(String uri, long options, long database, long family) {
    if (uri.indexOf('\0') >= 0) {
      throw new IllegalArgumentException("the URI holds a NUL");
    }
    final String refusal = Library.attach(uri, options, database, family);
    if (refusal != null) {
      throw new IllegalArgumentException(refusal);
    }
  }

  private static long handle(RocksObject options) {
    if (!options.isOwningHandle()) {
      throw new IllegalArgumentException("the options are closed");
    }
    return options.getNativeHandle();
  }

  /** The field of this type that a subclass of {@link Options} has, or null. */
  private static <T> T part(Options options, Class<T> type) {
    for (final Field field : options.getClass().getDeclaredFields()) {
      if (field.getType() == type) {
        try {
          field.setAccessible(true);
          return type.cast(field.get(options));
        } catch (IllegalAccessException cause) {
          throw new IllegalArgumentException("cannot reach " + field, cause);
        }
      }
    }
    return null;
  }
}
