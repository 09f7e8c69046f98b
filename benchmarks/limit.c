/* Euler 1-SD in two dimensions, derived by hand, with one array for each component.
   It stands for the speed limit of one core. */
#include <math.h>

#define BLOCK 256

#define EULER(NAME, DERIVATIVES)                                                        \
    void NAME(long n, long steps, double dt, double *restrict X, double *restrict Y,    \
              double *restrict U, double *restrict W) {                                 \
        for (long start = 0; start < n; start += BLOCK) {                               \
            long stop = start + BLOCK < n ? start + BLOCK : n;                          \
            for (long step = 0; step < steps; step++) {                                 \
                _Pragma("omp simd") for (long i = start; i < stop; i++) {               \
                    double x = X[i], y = Y[i], u = U[i], w = W[i];                      \
                    double gx, gy, hxx, hxy, hyy;                                       \
                    DERIVATIVES                                                         \
                    double along = 2 * (u * gx + w * gy);                               \
                    double hu = hxx * u + hxy * w, hw = hxy * u + hyy * w;              \
                    double quotient = u * hu + w * hw;                                  \
                    X[i] = x - dt * (gx - along * u);                                   \
                    Y[i] = y - dt * (gy - along * w);                                   \
                    u -= dt * (hu - quotient * u);                                      \
                    w -= dt * (hw - quotient * w);                                      \
                    double scale = 1 / sqrt(u * u + w * w);                             \
                    U[i] = u * scale;                                                   \
                    W[i] = w * scale;                                                   \
                }                                                                       \
            }                                                                           \
        }                                                                               \
    }

EULER(butterfly,
      gx = x * (4 * x * x - 3 * y * y + 2 * y - 4);
      gy = x * x * (1 - 3 * y) + y * (2 + y * (4 * y - 6));
      hxx = 12 * x * x - 3 * y * y + 2 * y - 4;
      hxy = x * (2 - 6 * y);
      hyy = 2 - 3 * x * x + 12 * y * (y - 1);)

/* A cosine is written as a shifted sine: GCC merges sin and cos into a call it cannot vectorise. */
EULER(minyaev_quapp,
      double sx = sin(2 * x); double cx = sin(2 * x + M_PI_2);
      double sy = sin(2 * y); double cy = sin(2 * y + M_PI_2);
      double sd = sx * cy - cx * sy; double cd = cx * cy + sx * sy;
      gx = -2 * sx - 1.14 * sd;
      gy = -2 * sy + 1.14 * sd;
      hxy = 2.28 * cd;
      hxx = -4 * cx - hxy;
      hyy = -4 * cy - hxy;)
