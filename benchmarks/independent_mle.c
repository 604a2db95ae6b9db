/* The independent MLE with its standard error and log-likelihood: a yardstick for what this machine can do. */
#include <math.h>

void fit(long datasets, long kinds, const double *size, const double *count, const long *positive, double *out) {
    double individuals = 0;
    for (long j = 0; j < kinds; j++) individuals += size[j] * count[j];
    for (long i = 0; i < datasets; i++, positive += kinds, out += 3) {
        double hits = 0, inside = 0;
        for (long j = 0; j < kinds; j++) {
            hits += positive[j];
            inside += positive[j] * size[j];
        }
        out[0] = out[1] = out[2] = 0;
        if (hits == 0) continue;
        /* Newton's method in the rate -log(1 - p), from below, where the score is convex. */
        double rate = hits / (individuals - inside / 2), curvature = 1;
        for (int steps = 0; steps < 50; steps++) {
            double score = -individuals;
            curvature = 0;
            for (long j = 0; j < kinds; j++) {
                if (positive[j] == 0) continue;
                double ratio = size[j] / -expm1(-size[j] * rate);
                score += positive[j] * ratio;
                curvature += positive[j] * ratio * (ratio - size[j]);
            }
            double step = score / curvature;
            rate += step;
            if (fabs(step) < 1e-7 * rate) break;
        }
        out[0] = -expm1(-rate);
        out[1] = (1 - out[0]) / sqrt(curvature);
        out[2] = -rate * (individuals - inside);
        for (long j = 0; j < kinds; j++)
            if (positive[j]) out[2] += positive[j] * log(-expm1(-size[j] * rate));
    }
}
