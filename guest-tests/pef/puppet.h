/* How puppeteer.c tells puppet.c what to do. Needs `--reflect 0xf200:1:3`. */
#pragma once

/* Reports the last result. The answer is an order and two operands. */
enum { H_NEXT_ORDER = 0xf200 };

/* Any other order is the number of an ultracall. */
enum { LOAD = 1, STORE, WAIT_FOR_INTERRUPT };
