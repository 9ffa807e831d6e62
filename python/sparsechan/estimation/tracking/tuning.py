"""The tracker's constants. The C++ kernel reads them from here, so that each stands once.

A resolution cell is one over the pilots' bandwidth. An SNR here is that of a path or a mode after all the averaging
that the tracker can give it. Ages and intervals are in pilot symbols.
"""

# The window of observations.
MEMORY = 50  # A still channel would gain from more, but not be within 3 dB of that 20 pilot symbols after a change.
LEAST_MEMORY = 16  # On the fastest channel.
MOST_CYCLES = 2.0  # Of the rms Doppler spread. Older symbols would cost much and tell little, so the window is cut.
VISITS = 2.5  # The window is longer if it must be, to see most pilot subcarriers this often...
FULL_SYMBOLS = 4  # ...and to hold this many that see every path, from which each is carried to the next...
MAX_MEMORY = 400  # ...up to this.
PAUSE_SHARE = 0.25  # Of the window: for this long, pilot symbols that come as zeros push no others out.
LARGEST_VALUE = 1e15  # Its square can still be summed in single precision.

# Noise.
ROUNDING = 1e-6  # Of the signal's power: single precision measures no lower noise.
# Of the signal's power: the least noise in a pilot symbol that cannot part the modes. Trusted further, its few pilots
# would put any small error of the prior down to large gains that cancel there and nowhere else.
COUPLED_NOISE = 1e-4
UNCHECKED_NOISE = 3e-3  # The same where many such follow a training, if the channel changes wholly until the next.
MIN_SPARE = 8  # A pilot symbol measures its own noise if the modes leave it this many dimensions.
NOISE_SYMBOLS = 16  # The noise is the mean over this many.
NOISE_DEVIATIONS = 4.0  # A pilot symbol whose noise is further from that mean is weighted by its own...
NOISE_RATIO = 1.7  # ...if also by this factor. Less gains under 0.1 dB, and each weighting needs a filter of its own.
SPUR_DEVIATIONS = 4.5  # A subcarrier, or a run of them, whose noise is this far up is weighted down...
SPUR_RATIO = 2.0  # ...if it is also this many times the usual.
SPUR_RUN = 4  # Pilot subcarriers to each side.
NOISE_FLOOR_SHARE = 0.1  # Residuals under this share of the noise are rounding, and show no spur.
LEAST_SIGNAL = 0.3  # Deviations of the noise: the power that an antenna which hears nothing is taken to have.

# When to learn.
LEARNING_INTERVAL = 40  # Once settled...
LEARNING_SHARE = 0.25  # ...and before that, this share of the time since the channel changed.
PRECODED_INTERVAL = 4  # Where a precoder changes, a step sees only one block's pilots, so steps are more frequent...
PRECODED_RATE = 0.25  # ...and smaller, which averages over many blocks.
CHEAP_PATHS = 64  # With more paths the interval grows with their square, which holds the cost per second.
SETTLING = 12  # For this long after a change, a misfit means that the prior is wrong, not that there is another change.
THOROUGH_STEPS = 3  # After the first REPORT_INTERVAL, one step in this many looks for spurs.
MAX_ROUNDS = 12  # Of learning, on one batch while settling. Otherwise a batch takes one step at most.
ALARM_INTERVAL = 12  # An alarm starts a step no sooner after the last...
URGENT_MISFIT = 2.0  # ...unless the misfit is this many times the least that raises one.
REPORT_INTERVAL = 128  # Between new statistics, once settled.
NOISE_TOLERANCE = 1.25  # The noise is reported sooner if it has moved by this factor.

# Change detection.
ALARM_DEVIATIONS = 4.5  # About three false alarms in a million tests.
NOVELTY_DEVIATIONS = 5.5  # The same for a test of some hundred delays.
ALARM_MARGIN = 1.6  # An alarm must also stand this far above what the last learning could not remove.
STEP_RATIO = 4.0  # A pilot symbol that misses by this many times the noise is a step, and the past is forgotten.
STEP_SHARE = 0.3  # But only if the modes that miss hold this share of the power...
LOUD_SHARE = 0.15  # ...or new paths this share. Less is learned, since forgetting costs a fast channel dearly.
WITNESS_SHARE = 0.4  # A symbol with under this share of another's pilots cannot vouch for it, nor show new paths.
SILENCE_DROP = 3.0  # Pilots within ALARM_DEVIATIONS of noise were not sent if the last were this many times that...
MAX_SILENCE = 20  # ...for up to this long, which outlasts the longest uplink of LTE's TDD.
WANDER_DEVIATIONS = 3.0  # By which a rough phase, or its drift, must stand out.
WANDER_RATIO = 1.5  # The common phase is followed if it is clearly this many times as rough as the common amplitude.
NOISIEST_STEP = 0.1  # Squared radians. The phase between two symbols of noise alone is seldom known better.
LARGEST_STEP = 2.0  # Radians. Nearer to half a turn, a steady turn would seem to go to and fro.
ROUGHEST_FADING = 0.04  # A mean squared step of the amplitude. With more, fading alone makes the phase jump.
LEAST_LASTING = 0.01  # Of a step's variance: what is taken to add up along a chain of steps.
JUMP_RATIO = 20.0  # A squared step of phase this many times the median is a jump, and no sign of wander.

# The delay profile.
MAX_PATHS = 768  # A dense 100 µs at DVB-T's bandwidth.
WINDOW_MARGIN = 2.0  # Resolution cells beyond the delay window in which paths may lie, as a filter's ringing does.
SNAPSHOT_SHARE = 0.15  # Of the channel's variation in time: what the snapshots may leave out.
FAINT_BIN = 1e-4  # Doppler bins with a smaller share do not shape them.
MAX_SHAPES = 4  # Snapshots for each link.
OLDEST_WEIGHT = 0.5  # Of the window's first symbol in the snapshots, beside its last.
NEWCOMER_SHARE = 0.3  # A path that has just appeared is allowed this share of power at any Doppler shift.
FALSE_PATHS = 0.005  # The chance that noise adds a path in a step...
HASTY_FALSE_PATHS = 0.1  # ...and while the prior is in doubt, when a missing one costs far more.
NEW_PATH_SHARE = 0.02  # A peak under this share of the highest may be its side lobe, and waits for the next round.
SIDE_LOBE_PILOTS = 8.0  # Few pilots have higher side lobes, and those of several paths add: with this many, to half.
SEARCH_MARGIN = 1.5  # Peaks this many deviations short are tested too, since a known path hides its neighbours.
WEAKEST_PATH = 1.0  # The SNR under which a path is dropped.
MERGE_LOSS = 0.15  # Two paths become one if their difference has less SNR than this.
LEARNING_RATE = 0.5  # The share of a likelihood step that delays and powers take once settled. It averages windows.
PATH_PRICE = 0.3  # In observations that show no power. It lets a path that chance supports fade.
USUAL_SLIDE = 0.1  # Resolution cells: how far a delay is expected to be from its likeliest place...
MAX_SLIDE = 0.3  # ...and the most that it may move in one step.
CHANCE_SLIDE = 3.0  # A delay's step is taken more nearly whole once its square is over this many of its variances.
DAMPING = 0.2  # Of the delay step's curvature. With less, two paths that share one true delay swing round it.
ABSENT_SHARE = 0.1  # An antenna lacks a path if it has less than this share of the usual power there...
CLEAR_PATH = 20.0  # ...and that path has this SNR.
FOREIGN_SHARE = 0.25  # If an antenna keeps lacking this share of the paths, each gets a prior of its own.
FOREIGN_STEP = 0.3  # Of each learning step in that mean, so that one fade does not part them.

# The modes, and their Doppler spectra. A Doppler cell is one over the window's duration.
WEAKEST_MODE = 0.2  # The SNR under which a mode is left out, since its filter would pass next to nothing...
WEAKEST_SHAPE = 0.5  # ...or one of its shapes in time...
WEAKEST_BIN = 0.05  # ...or a Doppler bin of it, of which many add up.
SPECTRUM_FLOOR = 0.001  # Every Doppler bin keeps this SNR, from which it can grow.
CLEAR_BIN = 0.1  # Unless there is an alarm, only the bins up to the last with this much are learned...
BIN_MARGIN = 2  # ...and this many more.
SIZE_SUBCARRIERS = 100  # About how many a mode's mean power is measured on.
MAX_NOISE_RISE = 1.5  # Modes are measured in each pilot symbol alone if that raises their noise by no more.
RIDGE = 1e-4  # Keeps that measurement finite where it cannot part them.
FINEST_BIN = 0.1  # Of the rms width of all modes' power...
BIN_GROWTH = 0.1  # ...or of the bin's shift if that is more, up to this many Doppler cells:
WIDEST_BIN = 0.5
FASTEST = 32.0  # Doppler cells, unless half the rate of pilot symbols is less.
FIRST_GUESS = 0.02  # Turns between pilot symbols: the spectrum's width before anything is known.
LEAST_SPREAD = 0.02  # Doppler cells. The bins are made for no narrower spectrum...
ZOOM_RATIO = 1.5  # ...and made again when its width has changed by this factor.
LEAST_OFFSET = 0.2  # Doppler cells. A spectrum nearer to the bins' centre has fine enough bins.
BIN_PRICE = 2.0  # By how much a bin outside a mode's spectrum must beat the noise to keep its power.
SPECTRUM_LEAK = 0.002  # What a bin gives to each neighbour in a step, so that a line can move.
SPECTRUM_SHARING = 0.2  # What each mode takes of the common spectrum in a step...
WEAK_CHANNEL = 5000.0  # ...and half more if all together have only this SNR, since their own would fit the noise.
SPECTRUM_POOLING = 1.0  # In links: how much all modes' evidence counts in each one's step.
STRONG_MODE = 30.0  # Modes from this SNR count equally in the common spectrum.
DOPPLER_ANTENNAS = 2  # The strongest; more add cost and little else.
MIN_DOPPLER_SYMBOLS = 4  # Fewer fit any spectrum.
LEAST_WATCH = 0.25  # Of the time between full pilot symbols. A slope seen over less is not carried that far.
SNR_TOLERANCE = 1.7  # The kernel uses a filter again for an SNR within this factor, which costs under 0.1 dB.
KEPT_FILTERS = 8  # Enough for four port groups at two SNRs.
MAX_ITERATIONS = 60  # Of conjugate gradients, where pilot symbols cannot part the modes alone...
ITERATION_TOLERANCE = 1e-3  # ...until what is left is this share of the estimate's error.
PROBE_RATE = 0.309017  # Turns: half the golden ratio makes a chirp that looks random. It measures the error there...
PROBE_TOLERANCE = 0.03  # ...until this share of it is left.
DELAY_COST = 0.5  # A delay is half a complex unknown beside the gains, and adds to their error in that measure.
ROW_ERROR_SHARE = 0.04  # What a batch's rows may add to its error.
