import java.util.Arrays;
import java.util.Collection;
import java.util.HashMap;
import java.util.Map;
import java.util.SplittableRandom;
import java.util.TreeMap;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.concurrent.atomic.AtomicInteger;
import org.apache.flink.api.common.functions.OpenContext;
import org.apache.flink.api.common.functions.RichMapFunction;
import org.apache.flink.api.common.state.CheckpointListener;
import org.apache.flink.api.common.state.ValueState;
import org.apache.flink.api.common.state.ValueStateDescriptor;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.runtime.state.FunctionInitializationContext;
import org.apache.flink.runtime.state.FunctionSnapshotContext;
import org.apache.flink.state.rocksdb.RocksDBOptionsFactory;
import org.apache.flink.streaming.api.checkpoint.CheckpointedFunction;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;
import org.apache.flink.util.CloseableIterator;
import org.rocksdb.ColumnFamilyOptions;
import org.rocksdb.DBOptions;
import org.rocksdb.RocksDB;
import org.rocksdb.Statistics;
import org.rocksdb.TickerType;

/**
 * A job with keyed state on a local cluster of two slots. It fails once, after a checkpoint in its
 * second half, and restores from that.
 *
 * <p>It takes Flink settings as NAME=VALUE, prints its output, and ends with a line of counts.
 */
public final class FlinkJob {
  private static final int KEYS = 200_000;
  private static final int EVENTS = 5 * KEYS;
  private static final int STATE_BYTES = 256;

  // The local cluster runs in this process.
  private static final AtomicInteger RESTORED_SLOTS = new AtomicInteger();
  private static final AtomicBoolean HAS_FAILED = new AtomicBoolean();
  private static Statistics statistics;

  private FlinkJob() {}

  public static void main(String[] arguments) throws Exception {
    final Map<String, String> settings = new HashMap<>();
    for (final String argument : arguments) {
      settings.put(argument.split("=", 2)[0], argument.split("=", 2)[1]);
    }
    RocksDB.loadLibrary();
    statistics = new Statistics();
    settings.put("state.backend.rocksdb.options-factory", Counting.class.getName());

    final StreamExecutionEnvironment flink =
        StreamExecutionEnvironment.createLocalEnvironment(2, Configuration.fromMap(settings));
    // One source keeps the events of a key in order, so that every run has the same output.
    final CloseableIterator<Long> digests =
        flink
            .fromSequence(0, EVENTS - 1)
            .setParallelism(1)
            .keyBy(FlinkJob::keyOf, Types.INT)
            .map(new Digest())
            .executeAndCollect();
    final Map<Long, Long> counts = new TreeMap<>();
    final Map<Long, Long> sums = new TreeMap<>();
    digests.forEachRemaining(
        digest -> {
          counts.merge(digest & 15, 1L, Long::sum);
          sums.merge(digest & 15, digest, Long::sum);
        });
    counts.forEach((group, count) -> System.out.println(count + " " + sums.get(group)));
    // Each block that is read from a file has its checksum computed, whoever reads it.
    final long fileReads = statistics.getTickerCount(TickerType.BLOCK_CHECKSUM_COMPUTE_COUNT);
    System.out.println(fileReads + " file reads, " + RESTORED_SLOTS + " slots restored");
    System.exit(0);
  }

  /** Each key comes once, and then they are drawn at random, the low ones more often. */
  private static int keyOf(long event) {
    final int rank =
        event < KEYS ? (int) event : (int) (KEYS * Math.pow(new SplittableRandom(event).nextDouble(), 2));
    // The stride scatters the popular keys.
    return (int) (rank * 7919L % KEYS);
  }

  /** Gives every database the same statistics, and attaches nvtier if NVTIER_URI is set. */
  public static final class Counting implements RocksDBOptionsFactory {
    private static final long serialVersionUID = 1;
    private static final RocksDBOptionsFactory NVTIER =
        System.getenv("NVTIER_URI") == null ? null : new NvtierOptionsFactory();

    @Override
    public DBOptions createDBOptions(DBOptions options, Collection<AutoCloseable> toClose) {
      options.setStatistics(statistics);
      return NVTIER == null ? options : NVTIER.createDBOptions(options, toClose);
    }

    @Override
    public ColumnFamilyOptions createColumnOptions(
        ColumnFamilyOptions options, Collection<AutoCloseable> toClose) {
      return NVTIER == null ? options : NVTIER.createColumnOptions(options, toClose);
    }
  }

  /** Gives a digest of the key's whole state at each event, and changes it at one in five. */
  private static final class Digest extends RichMapFunction<Long, Long>
      implements CheckpointedFunction, CheckpointListener {
    private static final long serialVersionUID = 1;

    private transient ValueState<byte[]> state;
    private transient long latestEvent;
    private transient long checkpointToFailAfter;

    @Override
    public void open(OpenContext context) {
      state = getRuntimeContext().getState(new ValueStateDescriptor<>("state", byte[].class));
    }

    @Override
    public Long map(Long event) throws Exception {
      latestEvent = event;
      final long digest = Arrays.hashCode(state.value()) * 0x9e3779b97f4a7c15L + event;
      if (event < KEYS || event % 5 == 0) {
        // Half of it compresses.
        final byte[] half = new byte[STATE_BYTES / 2];
        new SplittableRandom(digest).nextBytes(half);
        state.update(Arrays.copyOf(half, STATE_BYTES));
      }
      return digest;
    }

    @Override
    public void initializeState(FunctionInitializationContext context) {
      if (context.isRestored()) {
        RESTORED_SLOTS.incrementAndGet();
      }
    }

    @Override
    public void snapshotState(FunctionSnapshotContext context) {
      if (latestEvent > EVENTS / 2 && checkpointToFailAfter == 0) {
        checkpointToFailAfter = context.getCheckpointId();
      }
    }

    @Override
    public void notifyCheckpointComplete(long checkpoint) {
      if (checkpointToFailAfter != 0
          && checkpoint >= checkpointToFailAfter
          && !HAS_FAILED.getAndSet(true)) {
        throw new IllegalStateException("the planned failure");
      }
    }
  }
}
