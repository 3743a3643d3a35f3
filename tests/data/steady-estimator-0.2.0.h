/* A state estimator written by rmi_design 0.2.0.
 *
 * Form: filter.  x^(k+1) = prediction + gains[k] (y(k+1) - expected y(k+1))
 * Call rmi_init once. Call number k = 0, 1, ... of rmi_step takes y(k+1) and leaves the estimate of
 * x(k+1) in the first RMI_STATES entries of x. A NaN in y is a missing entry, so do not compile with
 * -ffast-math. Once the error has settled, rmi_variance[k] bounds each state's mean-square error
 * while no entry has been missing.
 */
#ifndef RMI_ESTIMATOR_INCLUDED
#define RMI_ESTIMATOR_INCLUDED 1232791507

#define RMI_PERIOD 1
#define RMI_STATES 6
#define RMI_SIZE 6 /* the states, then their delayed copies if any */
#define RMI_OUTPUTS 3
#define RMI_INPUTS 0

typedef struct {
    long k; /* the step within the period, so it never overflows */
    double x[RMI_SIZE];
} rmi_estimator;

static const double rmi_transition[1][6][6] = {
    {{0.7, 0.2, 0.1, 0.0, -0.1, 0.0}, {-0.1, 0.6, 0.0, 0.1, 0.0, -0.1}, {-0.1, 0.0, 0.7, 0.2, 0.1, 0.0}, {0.0, -0.1, -0.1, 0.6, 0.0, 0.1}, {0.1, 0.0, -0.1, 0.0, 0.7, 0.2}, {0.0, 0.1, 0.0, -0.1, -0.1, 0.6}}
};

static const double rmi_input[1][6] = {
    {0.0, 0.0, 0.0, 0.0, 0.0, 0.0}
};

static const double rmi_output[1][3][6] = {
    {{1.0, 0.0, 0.0, 0.0, 0.0, 0.0}, {0.0, 0.0, 1.0, 0.0, 0.0, 0.0}, {0.0, 0.0, 0.0, 0.0, 1.0, 0.0}}
};

static const double rmi_gain[1][6][3] = {
    {{0.5, 0.0, 0.0}, {0.1, 0.0, 0.0}, {0.0, 0.5, 0.0}, {0.0, 0.1, 0.0}, {0.0, 0.0, 0.5}, {0.0, 0.0, 0.1}}
};

static const double rmi_start[6] = {0.0, 0.0, 0.0, 0.0, 0.0, 0.0};

static const double rmi_variance[2][6] = {
    {0.0887595809113395, 0.16085294000091255, 0.08875958091133951, 0.16085294000091252, 0.0887595809113395, 0.16085294000091252},
    {0.08875958091045086, 0.16085293999930234, 0.08875958091045086, 0.1608529399993023, 0.08875958091045086, 0.1608529399993023}
};

static const char *const rmi_state_names[6] = {"node0.x1", "node0.x2", "node1.x1", "node1.x2", "node2.x1", "node2.x2"};

static const char *const rmi_output_names[3] = {"node0", "node1", "node2"};

static inline void rmi_init(rmi_estimator *estimator)
{
    estimator->k = 0;
    for (int i = 0; i < RMI_SIZE; i++) estimator->x[i] = rmi_start[i];
}

/* Returns 0, or 1 without any change if k is outside the period. It can run for ever. */
static inline int rmi_step(rmi_estimator *estimator, const double y[RMI_OUTPUTS])
{
    const long k = estimator->k;
    double prediction[RMI_SIZE], innovation[RMI_OUTPUTS];
    if (k < 0 || k >= RMI_PERIOD) return 1;
    for (int i = 0; i < RMI_SIZE; i++) {
        prediction[i] = rmi_input[0][i];
        for (int j = 0; j < RMI_SIZE; j++) prediction[i] += rmi_transition[0][i][j] * estimator->x[j];
    }
    for (int i = 0; i < RMI_OUTPUTS; i++) {
        innovation[i] = y[i];
        for (int j = 0; j < RMI_SIZE; j++) innovation[i] -= rmi_output[0][i][j] * prediction[j];
        if (y[i] != y[i]) innovation[i] = 0;
    }
    for (int i = 0; i < RMI_SIZE; i++) {
        for (int j = 0; j < RMI_OUTPUTS; j++) prediction[i] += rmi_gain[k][i][j] * innovation[j];
        estimator->x[i] = prediction[i];
    }
    estimator->k = (k + 1) % RMI_PERIOD;
    return 0;
}

static inline double rmi_variance_bound(const rmi_estimator *estimator, int state)
{
    return rmi_variance[estimator->k][state];
}

static inline const char *rmi_state_name(int state) { return rmi_state_names[state]; }
static inline const char *rmi_output_name(int output) { return rmi_output_names[output]; }

#elif RMI_ESTIMATOR_INCLUDED + 0 != 1232791507
#error "Another estimator with the prefix rmi is already included. Export one of them with another prefix."
#endif
