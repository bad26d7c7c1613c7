/* Runs the exported law of the motor light-1, as docs/reference/export.md shows. */
#include <stdio.h>

#include "law.h"

#define TICK 0.02 /* the seconds that one call of turn() stands for */

/* These stand for your hardware: the light motor of make_logs.py, about its operating point. */
static double speed, current;

static void turn(double voltage)
{
    double before = speed;
    speed = 0.90 * speed + 1.60 * current + 0.20 * voltage;
    current = -0.03 * before + 0.60 * current + 0.25 * voltage;
}

int main(void)
{
    const double usual_speed = fleetlqr_operating[0];
    const double usual_voltage = fleetlqr_operating[FLEETLQR_SENSED];
    FLEETLQR_REAL measured[1], setpoint[1] = {usual_speed + 1}, voltage[1];
    fleetlqr_law law;

    fleetlqr_init(&law);
    for (int step = 0; step < 20; step++) {
        measured[0] = usual_speed + speed;
        fleetlqr_step(&law, measured, setpoint, voltage);
        printf("%.2f s: speed %.2f of %.2f, voltage %.2f\n", step * FLEETLQR_PERIOD,
               measured[0], setpoint[0], voltage[0]);
        for (double waited = TICK / 2; waited < FLEETLQR_PERIOD; waited += TICK)
            turn(voltage[0] - usual_voltage);
    }
    return 0;
}
