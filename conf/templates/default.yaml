# Every recording is a template, stretched to 40 frames and then warped freely. The other files start from this one.
units: examples  # or words (a word's recordings averaged), or phones (averaged phones, joined through the lexicon)
endpoints: true  # cut each recording to its word
mean_share: 0.25  # how much of each word's mean spectrum is taken out
delta_weight: 1.0  # the deltas' spread beside the statics'; accelerations get half; null leaves the features unscaled
length: 40  # frames that each pattern is stretched to before it is warped; null keeps its own

alignment: dtw  # or a baseline without warping: linear, events, shift
step: symmetric2  # docs/dtw.md lists the step patterns
window: null  # a radius in frames
window_type: sakoechiba  # or slantedband, or itakura (which takes no radius)
metric: chord  # Euclidean between frames scaled to length 1; or cosine, euclidean, sqeuclidean, cityblock
first_weight: 1.0  # 2 counts the first cell twice, as the textbook's symmetric form does

neighbours: 3  # a word's distance is the mean over this many nearest templates, and at most half of them, rounded up
rejection_distance: null  # an answer that lies further away is marked as not accepted
