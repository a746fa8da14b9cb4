import static java.nio.charset.StandardCharsets.UTF_8;

import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.Random;
import nvtier.Nvtier;
import org.rocksdb.ColumnFamilyDescriptor;
import org.rocksdb.ColumnFamilyOptions;
import org.rocksdb.CompactRangeOptions;
import org.rocksdb.DBOptions;
import org.rocksdb.FlushOptions;
import org.rocksdb.Options;
import org.rocksdb.RocksDB;
import org.rocksdb.RocksDBException;
import org.rocksdb.Statistics;
import org.rocksdb.TickerType;

/** The jar with a real RocksJava. It makes its files in the current directory. */
public final class AttachTest {
  private static final int KEYS = 10_000;

  private static Statistics statistics;

  /** Shaped like what Kafka Streams gives to a RocksDBConfigSetter. */
  private static final class Adapter extends Options {
    private final DBOptions database =
        new DBOptions().setCreateIfMissing(true).setStatistics(statistics);
    private final ColumnFamilyOptions family = new ColumnFamilyOptions();
  }

  private AttachTest() {}

  public static void main(String[] arguments) throws Exception {
    RocksDB.loadLibrary();
    statistics = new Statistics();
    flushesAndCompactionsAreWarmedAndARestartIsWarm();
    optionsThatStandForOthersReachThose();
    misuseIsAnException();
    System.out.println("ok   RocksJava " + RocksDB.rocksdbVersion());
  }

  private static void flushesAndCompactionsAreWarmedAndARestartIsWarm() throws Exception {
    final String uri = "nvtier://caché.nv?size=32MiB&block_cache=128KiB";
    try (Options options = Nvtier.attach(uri, options());
        RocksDB db = RocksDB.open(options, "db");
        CompactRangeOptions rewriting = new CompactRangeOptions()) {
      write(db);
      check(fileReads(db) == 0, "a flush is warmed");
      rewriting.setBottommostLevelCompaction(CompactRangeOptions.BottommostLevelCompaction.kForce);
      db.compactRange(db.getDefaultColumnFamily(), null, null, rewriting);
      check(fileReads(db) < 20, "a compaction is warmed");
    }
    try (Options options = Nvtier.attach(uri, options());
        RocksDB db = RocksDB.open(options, "db")) {
      check(fileReads(db) == 0, "a restart is warm");
      check(Files.readString(Path.of("db/LOG")).contains(uri), "the LOG has the URI");
    }
    try (Options options = options();
        RocksDB db = RocksDB.open(options, "db")) {
      check(fileReads(db) > 400, "without nvtier the files are read");
    }
  }

  private static void optionsThatStandForOthersReachThose() throws Exception {
    try (Adapter adapter = new Adapter()) {
      Nvtier.attach("nvtier://adapter.nv?size=32MiB&block_cache=128KiB", adapter);
      final var family = new ColumnFamilyDescriptor(RocksDB.DEFAULT_COLUMN_FAMILY, adapter.family);
      try (RocksDB db =
          RocksDB.open(adapter.database, "adapted", List.of(family), new ArrayList<>())) {
        write(db);
        check(fileReads(db) == 0, "the adapter's parts are attached");
      }
    }
  }

  private static void misuseIsAnException() {
    final Options options = new Options();
    check(refusal("nvtier://bad.nv?size=8MiB", options).contains("block_cache"), "a missing size");
    check(refusal("nvtier://bad.nv?sisé", options).contains("sisé"), "an unknown option");
    check(refusal("nvtier://bad.nv\0", options).contains("NUL"), "a NUL");
    options.close();
    check(refusal("nvtier://bad.nv?block_cache=1MiB", options).contains("closed"), "closed options");
  }

  private static String refusal(String uri, Options options) {
    try {
      Nvtier.attach(uri, options);
      return "";
    } catch (IllegalArgumentException refused) {
      return refused.getMessage();
    }
  }

  private static Options options() {
    return new Options().setCreateIfMissing(true).setStatistics(statistics);
  }

  private static void write(RocksDB db) throws RocksDBException {
    for (int number = 0; number < KEYS; number++) {
      db.put(key(number), value(number));
    }
    try (FlushOptions waiting = new FlushOptions()) {
      db.flush(waiting);
    }
  }

  /** Checks every value, and returns the number of blocks that were read from files. */
  private static long fileReads(RocksDB db) throws RocksDBException {
    statistics.reset();
    for (int number = 0; number < KEYS; number++) {
      check(Arrays.equals(db.get(key(number)), value(number)), "a value is right");
    }
    return statistics.getTickerCount(TickerType.BLOCK_CHECKSUM_COMPUTE_COUNT);
  }

  private static byte[] key(int number) {
    return Integer.toString(1_000_000 + number).getBytes(UTF_8);
  }

  private static byte[] value(int number) {
    final byte[] value = new byte[200];
    new Random(number).nextBytes(value);
    return value;
  }

  private static void check(boolean isSo, String claim) {
    if (!isSo) {
      throw new AssertionError("not so: " + claim);
    }
  }
}
