/* A pin fin that loses heat by convection and radiation, with an insulated tip:
 *
 *     k d/4 T'' = h (T - air) + emissivity sigma (T^4 - air^4)
 *
 * It is solved by finite differences and Newton's method. Like most simulators, the program reads
 * an input file, logs its progress, and knows nothing of bayesquad.
 *
 *     cc -O2 -o fin fin.c && ./fin INPUT CELLS
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define SIGMA 5.670374419e-8
#define PI 3.14159265358979323846
#define MOST_CELLS 100000
#define MOST_STEPS 50

static double t[MOST_CELLS + 1], diagonal[MOST_CELLS + 1], step[MOST_CELLS + 1];

/* The number on the line `KEY NUMBER`. */
static double setting(FILE *input, const char *key) {
    char line[256], word[256];
    double value;
    rewind(input);
    while (fgets(line, sizeof line, input))
        if (sscanf(line, "%255s %lf", word, &value) == 2 && !strcmp(word, key)) return value;
    fprintf(stderr, "The input has no %s\n", key);
    exit(2);
}

static double fourth(double x) { return x * x * x * x; }

int main(int argc, char **argv) {
    FILE *input = argc == 3 ? fopen(argv[1], "r") : NULL;
    int n = input ? atoi(argv[2]) : 0;
    if (n < 2 || n > MOST_CELLS) {
        fprintf(stderr, "usage: fin INPUT CELLS\n");
        return 2;
    }
    double k = setting(input, "CONDUCTIVITY"), h = setting(input, "CONVECTION");
    double radiation = SIGMA * setting(input, "EMISSIVITY"), air = setting(input, "AIR");
    double d = setting(input, "DIAMETER"), dx = setting(input, "LENGTH") / n;
    double base = setting(input, "BASE"), conduction = k * d / (4 * dx * dx);

    for (int i = 0; i <= n; i++) t[i] = base;
    for (int iteration = 1;; iteration++) {
        /* The tridiagonal system for the step. The node past the tip mirrors the one before it. */
        for (int i = 1; i <= n; i++) {
            double loss = h * (t[i] - air) + radiation * (fourth(t[i]) - fourth(air));
            step[i] = t[i - 1] - 2 * t[i] + t[i < n ? i + 1 : n - 1] - loss / conduction;
            diagonal[i] = 2 + (h + 4 * radiation * t[i] * t[i] * t[i]) / conduction;
            if (i > 1) {
                double factor = (i < n ? 1 : 2) / diagonal[i - 1];
                diagonal[i] -= factor;
                step[i] += factor * step[i - 1];
            }
        }
        double largest = 0;
        for (int i = n; i >= 1; i--) {
            step[i] = (step[i] + (i < n ? step[i + 1] : 0)) / diagonal[i];
            t[i] += step[i];
            double size = step[i] < 0 ? -step[i] : step[i];
            if (!(size <= largest)) largest = size;
        }
        printf("iteration %d: largest change %.3e K\n", iteration, largest);
        if (largest < 1e-8) break;
        if (iteration == MOST_STEPS) {
            fprintf(stderr, "Newton's method did not converge\n");
            return 1;
        }
    }

    double heat = 0;
    for (int i = 0; i <= n; i++) {
        double loss = h * (t[i] - air) + radiation * (fourth(t[i]) - fourth(air));
        heat += (i == 0 || i == n ? 0.5 : 1) * PI * d * dx * loss;
    }
    printf("heat = %.15g W\n", heat);
    printf("tip = %.15g K\n", t[n]);
    return 0;
}
