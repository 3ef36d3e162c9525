// A V2 source that gives the numbers below 6,000. Its option `fixed` gives its scan the name of Iceberg's.

package org.apache.iceberg.spark.source;

import java.util.*;
import org.apache.spark.sql.catalyst.InternalRow;
import org.apache.spark.sql.connector.catalog.*;
import org.apache.spark.sql.connector.expressions.Transform;
import org.apache.spark.sql.connector.read.*;
import org.apache.spark.sql.types.*;
import org.apache.spark.sql.util.CaseInsensitiveStringMap;

public class Numbers implements TableProvider, SupportsRead {
    public StructType inferSchema(CaseInsensitiveStringMap options) { return schema(); }

    public Table getTable(StructType schema, Transform[] partitioning, Map properties) { return this; }

    public String name() { return "numbers"; }

    public StructType schema() { return new StructType().add("n", DataTypes.LongType); }

    public Set capabilities() { return Collections.singleton(TableCapability.BATCH_READ); }

    public ScanBuilder newScanBuilder(CaseInsensitiveStringMap options) {
        return options.containsKey("fixed") ? new SparkBatchQueryScan() : new OtherScan();
    }
}

class SparkBatchQueryScan extends OtherScan {}

class OtherScan implements ScanBuilder, Scan, Batch, PartitionReaderFactory {
    public Scan build() { return this; }

    public StructType readSchema() { return new Numbers().schema(); }

    public Batch toBatch() { return this; }

    public InputPartition[] planInputPartitions() {
        InputPartition[] parts = new InputPartition[6];
        for (int n = 0; n < parts.length; n++) parts[n] = new Thousand(n);
        return parts;
    }

    public PartitionReaderFactory createReaderFactory() { return this; }

    public PartitionReader createReader(InputPartition part) { return (Thousand) part; }
}

class Thousand implements InputPartition, PartitionReader {
    private final long first;
    private int given = -1;

    Thousand(int number) { first = 1000L * number; }

    public boolean next() { return ++given < 1000; }

    public Object get() {
        return new org.apache.spark.sql.catalyst.expressions.GenericInternalRow(new Object[] {Long.valueOf(first + given)});
    }

    public void close() {}
}
