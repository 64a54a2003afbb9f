// The constants that decide rank, ties and signs: name, single precision, double precision.
// csrc/core/base/thresholds.h includes this table, and thresholds.py reads it.

// The relative asymmetry that warns. It leaves room for an inverse that has lost a few digits.
UTP_THRESHOLD(kAsymmetry, 0x1p-13, 0x1p-32)
// Entries within this share of the largest count as the largest, when a sign or pivot is chosen.
UTP_THRESHOLD(kLeadingSlack, 0x1p-15, 0x1p-35)
// A free choice takes the first candidate that is this good, relative to the best. The share is no
// simple fraction, so that rounding does not decide among the equal sizes of a simple matrix.
UTP_THRESHOLD(kGoodEnough, 0.61, 0.61)
// The relative gap up to which a tie is considered, and which ties later coefficients. Dividing by
// a gap g leaves errors near (eps/g)², and ignoring it errors near g. They meet at eps^(2/3).
UTP_THRESHOLD(kNearRtol, 0x1p-15, 0x1p-35)
// A tie of m values is up to this many plus 2 √m roundings wide, as measured on rotated matrices.
UTP_THRESHOLD(kTieRoundings, 12, 12)
// With one coefficient, a tie that is this many times wider than rounding its own value would make
// it is left unequal: a function that varies on the scale of that value can tell its members apart.
UTP_THRESHOLD(kResolvedWidths, 4, 4)
// A numerator of up to this many roundings of its cotangents is noise, as measured.
UTP_THRESHOLD(kNumeratorRoundings, 8, 8)
// The roundings by which a tie on trial may raise a residual.
UTP_THRESHOLD(kTrialRoundings, 8, 8)
// How many times its width a tie must be from the other values. Dividing inside a run that falls
// short of this costs a function of its subspace at most half the digits.
UTP_THRESHOLD(kIsolation, 0x1p12, 0x1p26)
// The same for a series, which divides again at each order, and so ties sooner.
UTP_THRESHOLD(kSeriesIsolation, 32, 32)
// About eps^(-1/4): how far a gap must exceed one ignored earlier, to be divided by.
UTP_THRESHOLD(kTieMargin, 0x1p6, 0x1p13)
// About eps^(1/6): the weight of terms that reach a block through rounding alone.
UTP_THRESHOLD(kNoiseShare, 0x1p-4, 0x1p-9)
// The relative error of an exponential is about eps ‖A‖. At this inverse norm it leaves five bits.
UTP_THRESHOLD(kWorstExponential, 0x1p-18, 0x1p-47)
// The bits of a double that a general matrix's power may lose in a product, by the given precision.
UTP_THRESHOLD(kSteepBits, 29, 12)
// A determinant whose least pivot is this far below the largest is found again, with scaled rows.
UTP_THRESHOLD(kGradedPivots, 0x1p-17, 0x1p-20)
// A sum over M rows is off by kLeastRoundings + √M + M / kAlikeRows roundings: errors grow like the
// root of its length if they are random, and in proportion to it if the entries are all alike.
UTP_THRESHOLD(kLeastRoundings, 4, 4)
UTP_THRESHOLD(kAlikeRows, 64, 64)
