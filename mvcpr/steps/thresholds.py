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
#: The same where circles cross. These must be narrow: the crossings of one circle crowd together
#: at its nearest point, and rows that also meet a weak entry agree on a phase that is slightly off.
#: The first lets a single pair stand out among thousands of crossings.
CROSSING_WIDTHS = (ROUNDOFF / 100, ROUNDOFF, AGREEMENT)
#: Under noise the candidates for a phase may agree at any width, up to an eighth of a turn.
NOISY_TURN_WIDTHS = (*AGREEMENT_WIDTHS, 0.01, 0.04, 0.12)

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
#: Explained rows that vouch for a column when one might be an accident. In a matrix with entries
#: of one size, two columns often share a row or two on which they cancel, and seldom three. If
#: one zero in twenty is false, three false ones are a chance of 1 in 8000.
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

# The joint method: what counts as evidence

#: Odds that a row which fits is clean and not an outlier that came close. No row counts for more,
#: so that no column is admitted on the word of a few.
CLEAN_ODDS = 1000
#: A mask entry or a relative sign counts as known beyond these odds.
SURE_ODDS = 100
#: Chance that coincidences put a false column in the support, in one pass.
FALSE_ADMISSION = 1e-3
#: Rows that must fit to round-off to prove a column. One row fits any column at some value.
ROWS_FOR_PROOF = 2
#: In a complex signal, what a row counts towards that proof if it also meets other entries. Any two
#: circles may cross, so it takes three such rows, or two and a private one.
SHARED_WITNESS = 0.75
#: A pass admits no column with less than this part of the evidence of its best. A false column
#: that shares rows with a true one then finds them explained when its turn comes.
SHARE_OF_BEST = 1 / 3
#: The same against a rival for one amplitude. With a signal of equal sizes, a false column can
#: borrow from every true one, and reach half of their evidence.
SHARE_OF_RIVAL = 0.8
#: Amplitudes this close are rivals. It covers matrix entries that are equal within 1%.
RIVAL_GAP = 0.02
#: A column is rare if a smaller share of the devices see it: the two lowest visibilities below.
RARE = 0.2
#: The shares of the devices that might see a column, from nearly none to nearly all.
VISIBILITIES = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98)
#: Under noise, columns are examined from this standard score, which 1 in 250 reach by chance.
NOTABLE_SCORE = 3
#: So many of the next best are examined too, since a weak entry may not stand out.
RUNNERS_UP = 8
#: A correction below this many standard errors is not worth another round.
SMALL_STEP = 0.1
#: Normal equations are taken as singular in a direction with less than this share of the largest
#: curvature. The phase of a whole component is such a direction, but for round-off.
FLAT = 1e-12
#: The least gain in log likelihood for which a mask entry is flipped. Less is a tie.
WORTH_A_FLIP = 0.01
#: The noise counts as understated if its estimate is between these multiples of the level given.
#: Less is within the estimate's own error. More would leave most rows unexplained, so if they are
#: not, the estimate has come from negative outliers.
UNDERSTATED = (1.5, 30)

# The joint method: limits on work

#: The most support columns on a row that it decodes. Wider rows are left to the mask's flips.
WIDEST_JOINT = 6
#: The most ratios that a device sends in a pass, beyond three for each entry that it examines.
MOST_RATIOS = 20_000
#: The most circles of a column that are crossed with each other. Three right ones are enough.
MOST_CIRCLES = 150
#: The most crossings in a pass: those of a dozen columns with all their circles.
MOST_CROSSINGS = 250_000
#: The phases at which a complex value is tried. The best is then within 23 degrees of the truth.
TRIAL_PHASES = 8
#: Devices with no zero are tried only up to this many nonzeros a column. Few dense rows may all
#: meet the support. More rows would have held a zero, so their ratios are not worth sorting.
HEAVIEST_WITHOUT_ZEROS = 6
#: The most columns that are weighed one by one, for admission or for doubt. It keeps the work of
#: each device from growing with the size of the network.
MOST_CANDIDATES = 128
#: The shares of a column's ratios that might be right, from an entry that all devices see to one
#: that a single device does. Each gives one trial value.
RUN_SHARES = (1 / 2, 1 / 8, 1 / 32, 1 / 128)
#: Quantiles of a column's ratios that are tried too. A weak entry needs no finer steps.
LOW_QUANTILES = (0.01, 0.025, 0.05, 0.1, 0.18, 0.3)
#: The most flips of a mask, for each of its entries. One is usual. Where terms cancel, round-off
#: can make a flip and its reverse both look like gains.
MOST_FLIPS = 4
#: The most passes. Two to five are usual, and only a long chain of rows needs more.
MOST_PASSES = 50
#: Values found in so many passes may be left as they are. Each pass builds on the last and can
#: magnify its round-off a hundredfold, so later ones end with a correction.
SHALLOW_PASSES = 2
#: The most rounds of refinement in a pass. Gauss-Newton steps converge in a few, or else cycle.
MOST_ROUNDS = 15

# Calibrating a sensor

#: The least share of a device's rows that must be dark, for its offset to be found among them.
LEAST_DARK = 1 / 8
#: The fewest readings that make a crowd, unless that is over a third of them. Fewer may be far
#: closer than the noise by chance.
FEWEST_CROWDED = 8
#: Devices with fewer rows are not calibrated. A gain, an offset and a noise level would use up
#: the few rows that are lit, or dark, and leave none to check them.
FEWEST_ROWS = 12
#: A count this close to a whole number is one. An unrounded reading is so close once in 500.
ON_LATTICE = 1e-3
#: Distinct readings that must be multiples of a step. Six share a larger factor once in 60.
FEWEST_LEVELS = 6
#: The step is sought among the fractions of so many gaps, since outliers may have made some.
SMALLEST_GAPS = 3
#: The most steps in one of those gaps. It covers 30 lit readings from a 16-bit converter.
FINEST_DIVISION = 128
#: The noise first assumed on a typical lit reading, as a share of it. It must cover the shot noise
#: and the spread of the gains, until these are known.
FIRST_SCATTER = 0.25
#: The standard deviation of the logarithm of a gain, beforehand. It matters only to a device with
#: hardly any light, whose gain it keeps near 1.
GAIN_SPREAD = 0.3
#: Dark rows that fix a device's read noise to 13%. Any that it lacks count as the network's.
ENOUGH_DARK = 30
#: In the estimate of the shot noise, a residual of so many standard deviations has its weight cut
#: by e^(-1/2). That costs Gaussian residuals little, and lets go of those that are not.
FADING = 2
#: Rows that a fresh start must explain, beyond those explained so far. A gain can be made to fit
#: any one row, and now and then two.
ROWS_FOR_RESTART = 2.5
#: The calibration has settled when no variance changes by a larger factor in a round.
SETTLED = 1.3
#: A noise level counts as overstated beyond this multiple of the noise on dark rows. Up to three
#: times does little harm, and the rest allows for the error of the estimate.
OVERSTATED = 5
#: Plain noise makes half of the dark readings negative, which is usually over this share of all.
#: Outliers at the paper's rate make a quarter of it.
MANY_NEGATIVE = 0.1
#: Residuals below this share of a stated level are what the fit leaves when it stops.
NEGLIGIBLE = 0.01
#: Estimated sensors must predict so many more digits than ideal ones: those of two exact rows.
DIGITS_TO_WIN = 10
#: The largest standard score for a curve in the readings. Chance never gets so far, and the margin
#: is for coarse rounding and for outliers within the noise, which bend them a little.
MOST_BEND = 6

# Naming a sensor's fault

#: The gaps at which a device's own ratios are compared: for exact data, and up to heavy shot noise.
LOOSE_WIDTHS = (AGREEMENT, 1e-3, 1e-2, 0.1)
#: Gains count as unequal from this relative difference. Less moves no amplitude by 0.05%.
LEAST_GAIN = 1e-3
#: With a larger share of nonzeros, hardly any row misses even a small support.
MOST_DENSE = 0.5
