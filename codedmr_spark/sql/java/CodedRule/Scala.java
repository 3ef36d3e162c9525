// Scala's collections and Spark's private fields, from Java. SEQ is the Seq of the Scala that this Spark was built with.

package codedmr.sql;

import java.util.*;
import org.apache.spark.sql.catalyst.trees.*;
import org.apache.spark.sql.execution.*;
import org.apache.spark.sql.execution.adaptive.*;
import org.apache.spark.sql.execution.exchange.*;

class Scala {
    static SEQ seq(List values) { return org.apache.spark.api.python.PythonUtils.toSeq((List) new ArrayList(values)); }

    /** The value alone, or nothing if it is null. */
    static SEQ maybe(Object value) { return seq(value == null ? Collections.emptyList() : Collections.singletonList(value)); }

    static List list(scala.collection.Iterable values) { return drain(values.iterator()); }

    static List drain(scala.collection.Iterator values) {
        List list = new ArrayList();
        while (values.hasNext()) list.add(values.next());
        return list;
    }

    static scala.collection.immutable.Map with(scala.collection.immutable.Map map, String key, Object value) {
        return (scala.collection.immutable.Map) map.updated(key, value);
    }

    static List children(TreeNode node) { return list(node.children()); }

    /** A plan's children, its subqueries, and the plans that adaptive execution hides in leaves. */
    static List within(SparkPlan plan) {
        List plans = children(plan);
        if (plan instanceof AdaptiveSparkPlanExec) plans.add(((AdaptiveSparkPlanExec) plan).executedPlan());
        if (plan instanceof QueryStageExec) plans.add(((QueryStageExec) plan).plan());
        plans.addAll(list(plan.subqueries()));
        return plans;
    }
}

class Reflection {
    static Object call(Object target, String name) {
        try {
            return target.getClass().getMethod(name, new Class[0]).invoke(target, new Object[0]);
        } catch (ReflectiveOperationException error) {
            throw new IllegalStateException("This Spark's " + target.getClass().getSimpleName() + " gives no " + name, error);
        }
    }

    static void set(Object target, Class declaring, String name, Object value) {
        try {
            java.lang.reflect.Field field = declaring.getDeclaredField(name);
            field.setAccessible(true);
            field.set(target, value);
        } catch (ReflectiveOperationException error) {
            throw new IllegalStateException("This Spark's " + declaring.getSimpleName() + " has no " + name, error);
        }
    }
}
