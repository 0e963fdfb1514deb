"""The tolerances, error levels and limits of the methods, each with its reason."""

# When two numbers count as equal

#: Relative error allowed in a magnitude. It covers data rounded to six digits.
TOLERANCE = 1e-5
#: Relative error of a magnitude computed from unrounded double-precision data.
ROUNDOFF = 1e-11
#: Relative gap between two ratios that agree. Each may be off by the tolerance.
AGREEMENT = 2 * TOLERANCE
#: The gaps at which ratios are compared when the precision of the data is unknown: for exact,
#: rounded and coarsely rounded data.
AGREEMENT_WIDTHS = (ROUNDOFF, AGREEMENT, 100 * TOLERANCE)

# How often chance may mislead a step

#: Expected number of false columns per network that the default counting rule passes. It can be
#: generous, because the vote drops a false column and nothing restores a lost one.
FALSE_PASSES = 0.1
#: Chance that a lone device confirms a false column. It too can be generous, because problem (10)
#: then finds the device blind to that column.
FALSE_CONFIRMATION = 0.1
#: Chance that a device keeps a false column although it meets zeros.
FALSE_SUSPICION = 1e-3
#: A column is tested for too few zeros only below this part of its expected count. Any cut that
#: is far above the significant counts would do; it spares the tail probability of most columns.
FEW_ZEROS = 2 / 3

# When a device is determined

#: Expected number of columns, seen by a determined device, that the support lacks. It is a fifth
#: of the 0.5% of devices that may be determined and wrong.
HIDDEN_RISK = 1e-3
#: Chance that scattered outliers are taken for a pattern, which costs a right device its flag.
FALSE_PATTERN = 1e-3
#: Explained rows that outweigh a column's unexplained ones, in a matrix with entries of one size.
#: Two columns often share a row or two, on which their entries can cancel, and seldom three.
WITNESSES = 3
#: Outliers are sparse: beyond this share of unexplained rows, the model is what fails.
MOST_OUTLIERS = 0.5
#: A column that a device sees still meets a few zeros, through dropouts and terms that cancel.
#: The server allows for this part of the count of a column that is off the support.
STRAY_ZEROS = 0.1
#: Entries count as drawn from a continuous law if more than this share of a sample is distinct.
#: Such a law gives nearly 1, and a matrix of a few values nearly 0.
MOSTLY_DISTINCT = 0.5

# When a report speaks up

#: A residual beyond this many standard deviations of the noise is an outlier. One clean row in
#: 16,000 goes so far.
NOISE_WIDTHS = 4
#: Beyond this share of unexplained rows, five times the paper's rate, another cause is likelier.
MANY_OUTLIERS = 0.25

# When the counting rule has failed

#: So many columns passed, with none confirmed, that the threshold must be far too high.
SWAMPED = 10
#: So many false columns passed that true ones are left with few private rows.
CROWDED = 100

# Limits on work

#: Up to this K, problem (10) is solved by trying all patterns, which is quicker than stitching.
FEW_COLUMNS = 5
#: The most support columns on a row that is decoded. Such a row has 3^12 / 2 patterns to try.
WIDEST = 12
#: The most predictions held in memory while rows are decoded: 20 MB of them.
BATCH = 2_500_000
#: The most nodes in one device's search. Problem (10) is NP-hard in general.
MAX_NODES = 100_000
#: The most columns for PhaseLift. It has K^2 / 2 unknowns, and beyond this a solve takes minutes.
LARGEST_LIFT = 64
