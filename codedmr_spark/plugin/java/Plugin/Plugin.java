// What Spark's settings name. Only the driver loads these classes, and they fit every Spark that we support.

package codedmr;

import java.util.*;
import org.apache.spark.*;
import org.apache.spark.api.plugin.*;
import org.apache.spark.sql.SparkSessionExtensions;
import org.apache.spark.sql.catalyst.rules.Rule;
import org.apache.spark.sql.catalyst.trees.*;
import org.apache.spark.sql.execution.*;

/** For `spark.plugins`. It adds the extension below to those of the user. */
public class Plugin implements SparkPlugin, DriverPlugin {
    public DriverPlugin driverPlugin() { return this; }

    public ExecutorPlugin executorPlugin() { return null; }

    public Map init(SparkContext context, PluginContext unused) {
        // Executors load every plugin that the driver names to them, and they need not have this jar.
        context.conf().set("spark.plugins", String.join(",", without(context, "spark.plugins", Plugin.class)));
        List extensions = without(context, "spark.sql.extensions", Extension.class);
        extensions.add(0, Extension.class.getName());  // The first one's rule is applied last.
        context.conf().set("spark.sql.extensions", String.join(",", extensions));
        Zones.install(context);
        Planner.of(context);
        return new HashMap();
    }

    private static List without(SparkContext context, String setting, Class ours) {
        List names = new ArrayList();
        for (StringTokenizer each = new StringTokenizer(context.conf().get(setting, ""), ", \t"); each.hasMoreTokens();) {
            names.add(each.nextToken());
        }
        names.removeAll(Collections.singleton(ours.getName()));
        return names;
    }
}

/** For `spark.sql.extensions`. It gives every session the planner's rule. */
public class Extension extends scala.runtime.AbstractFunction1 {
    public Object apply(Object extensions) {
        ((SparkSessionExtensions) extensions).injectColumnar(new scala.runtime.AbstractFunction1() {
            public Object apply(Object session) {
                return new ColumnarRule() {
                    public Rule postColumnarTransitions() { return new PlannersRule(); }
                };
            }
        });
        return scala.runtime.BoxedUnit.UNIT;
    }
}

class PlannersRule extends Rule {
    /** A plan with no exchange does not wait for the planner to start. */
    public TreeNode apply(TreeNode plan) {
        boolean mayShuffle = plan instanceof org.apache.spark.sql.execution.adaptive.AdaptiveSparkPlanExec
            || ((SparkPlan) plan).containsPattern(TreePattern.EXCHANGE());
        scala.Option context = SparkContext$.MODULE$.getActive();
        ColumnarRule rule = mayShuffle && context.isDefined() ? Planner.of((SparkContext) context.get()).rule() : null;
        return rule == null ? plan : rule.postColumnarTransitions().apply(plan);
    }
}
