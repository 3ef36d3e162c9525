// The leaves of a plan: what each is called, and whether reading it again gives the same rows and does nothing else.
// No scan says so itself, so there are lists.

package codedmr.sql;

import java.util.*;
import org.apache.spark.sql.catalyst.catalog.*;
import org.apache.spark.sql.execution.*;
import org.apache.spark.sql.execution.adaptive.*;
import org.apache.spark.sql.execution.columnar.*;
import org.apache.spark.sql.execution.datasources.v2.*;

class Sources {
    private static final String PLAIN = "(InMemoryTableScan|LocalTableScan|OneRowRelation|Range|TableCacheQueryStage)Exec";
    /** Delta's file format is in Spark's package too. */
    private static final String SPARKS = "org\\.apache\\.spark\\.sql\\..*";
    /** Each has a fixed list of tasks over the files of one snapshot. */
    private static final String ICEBERGS = "org\\.apache\\.iceberg\\.spark\\.source\\.Spark(BatchQuery|CopyOnWrite|IncrementalAppend|Staged)Scan";
    private static final String HIVES = "org\\.apache\\.(hadoop\\.(mapred\\.(lib\\.)?\\w+|hive\\.(serde2|ql\\.io|contrib\\.serde2)\\..*)|hive\\.hcatalog\\.data\\.JsonSerDe)";

    /** Null if it can be read again, and else what it is. */
    static String unknown(SparkPlan plan) {
        if (plan instanceof FileSourceScanExec) return unless(SPARKS, ((FileSourceScanExec) plan).relation().fileFormat().getClass().getName());
        if (plan instanceof BatchScanExec) {
            Object scan = ((BatchScanExec) plan).scan();
            return unless(scan instanceof FileScan ? SPARKS : ICEBERGS, scan.getClass().getName());
        }
        if (isHive(plan)) return unknownToHive(plan);
        return plan.getClass().getSimpleName().matches(PLAIN) ? null : plan.nodeName().trim();
    }

    /** Its table, or what stands for one. */
    static String name(SparkPlan plan) {
        if (plan instanceof TableCacheQueryStageExec) plan = ((TableCacheQueryStageExec) plan).plan();
        if (plan instanceof InMemoryTableScanExec) {
            CachedRDDBuilder cache = ((InMemoryTableScanExec) plan).relation().cacheBuilder();
            return "cached " + (cache.tableName().isDefined() ? (String) cache.tableName().get() : names(cache.cachedPlan()));
        }
        if (plan instanceof FileSourceScanExec) {
            FileSourceScanExec scan = (FileSourceScanExec) plan;
            if (scan.tableIdentifier().isDefined()) return ((org.apache.spark.sql.catalyst.TableIdentifier) scan.tableIdentifier().get()).table();
            List paths = Scala.list(scan.relation().location().rootPaths());
            if (paths.isEmpty()) return "no files";
            org.apache.hadoop.fs.Path first = (org.apache.hadoop.fs.Path) paths.get(0);
            return (paths.size() == 1 || first.isRoot() ? first : first.getParent()).getName();
        }
        if (plan instanceof BatchScanExec) return ((BatchScanExec) plan).table().name().replaceAll(".*/(?=.)", "");
        if (isHive(plan)) return hiveTable(plan).identifier().table();
        if (plan instanceof LocalTableScanExec) return "list";
        return plan instanceof RangeExec ? "range" : plan instanceof RDDScanExec ? "RDD" : plan.nodeName().trim();
    }

    /** Those of all the leaves beneath a plan. */
    static String names(SparkPlan plan) {
        Set names = new LinkedHashSet();
        addNames(plan, names);
        List listed = new ArrayList(names);
        String first = String.join(", ", listed.subList(0, Math.min(3, listed.size())));
        return listed.size() > 3 ? first + " and " + (listed.size() - 3) + " more" : first;
    }

    private static void addNames(SparkPlan plan, Set names) {
        List inner = plan instanceof TableCacheQueryStageExec ? new ArrayList() : Scala.within(plan);
        inner.removeAll(Scala.list(plan.subqueries()));
        if (plan instanceof org.apache.spark.sql.execution.exchange.ReusedExchangeExec) {
            inner.add(((org.apache.spark.sql.execution.exchange.ReusedExchangeExec) plan).child());
        }
        if (inner.isEmpty()) names.add(name(plan));
        for (Iterator each = inner.iterator(); each.hasNext();) addNames((SparkPlan) each.next(), names);
    }

    private static String unless(String known, String name) { return name.matches(known) ? null : name; }

    /** A Spark may lack Hive's classes, so none is named here. */
    private static boolean isHive(SparkPlan plan) { return plan.getClass().getName().equals("org.apache.spark.sql.hive.execution.HiveTableScanExec"); }

    private static CatalogTable hiveTable(SparkPlan plan) { return ((HiveTableRelation) Reflection.call(plan, "relation")).tableMeta(); }

    /** A partition may have another format than its table. */
    private static String unknownToHive(SparkPlan plan) {
        CatalogTable table = hiveTable(plan);
        Set classes = new LinkedHashSet();
        classes.addAll(Scala.drain(table.storage().inputFormat().iterator()));
        classes.addAll(Scala.drain(table.storage().serde().iterator()));
        classes.addAll(Scala.drain(table.properties().get("storage_handler").iterator()));
        if (!table.partitionColumnNames().isEmpty()) {
            for (Iterator each = Scala.list((scala.collection.Iterable) Reflection.call(plan, "rawPartitions")).iterator(); each.hasNext();) {
                Object storage = Reflection.call(Reflection.call(each.next(), "getTPartition"), "getSd");
                classes.add(Reflection.call(storage, "getInputFormat"));
                classes.add(Reflection.call(Reflection.call(storage, "getSerdeInfo"), "getSerializationLib"));
            }
        }
        for (Iterator each = classes.iterator(); each.hasNext();) {
            String name = (String) each.next();
            if (name != null && !name.matches(HIVES)) return name;
        }
        return null;
    }
}
