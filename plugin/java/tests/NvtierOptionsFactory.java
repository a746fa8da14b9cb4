import java.util.Collection;
import nvtier.Nvtier;
import org.apache.flink.state.rocksdb.RocksDBOptionsFactory;
import org.rocksdb.ColumnFamilyOptions;
import org.rocksdb.DBOptions;

/** All that Flink needs. Name it in state.backend.rocksdb.options-factory. */
public final class NvtierOptionsFactory implements RocksDBOptionsFactory {
  private static final long serialVersionUID = 1;

  @Override
  public DBOptions createDBOptions(DBOptions options, Collection<AutoCloseable> toClose) {
    return Nvtier.attach(System.getenv("NVTIER_URI"), options);
  }

  @Override
  public ColumnFamilyOptions createColumnOptions(
      ColumnFamilyOptions options, Collection<AutoCloseable> toClose) {
    return Nvtier.attach(System.getenv("NVTIER_URI"), options);
  }
}
