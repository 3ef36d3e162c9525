"""Switch coding on from Spark's settings, for every client.

the driver is                    who decides                                   what is coded
PySpark, with this package       its own Python: `hook` calls `in_driver`      RDDs and SQL
any other                        a `planner` process, which the JVM starts     SQL
"""
