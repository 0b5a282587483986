// One trial of estimation, as native_trial.py hands it over.
#pragma once

#include <cstdint>

namespace jaxbertrand {

enum class Link : int32_t { kLinear, kLog, kLogit };

// There are T markets, S draws, J products, K terms, B traits and P parameters. A draw's taste for
// a term is its link of Σ x[p] traits[trait_of[p]], over the parameters p that belong to the term.
struct Trial {
  int64_t markets, draws, products, terms, traits, parameters;
  const double* x;              // P
  const double* start;          // T × J
  const int32_t* term_of;       // P, and −1 for a parameter that changes no choice
  const int32_t* trait_of;      // P
  const Link* links;            // K
  const int32_t* counts;        // T, the products that are no padding
  const double* weights;        // T × S
  const double* draw_traits;    // T × S × B
  const double* columns;        // T × J × K
  const double* shares;         // T × J
  const double* log_available;  // T × S × J, or null
  const int32_t* firms;         // T × J. This and the next two are null if margins are not wanted.
  const double* loading;        // T × K, the coefficient of each term on the function of price
  const double* retained;       // T × J, the firm's part of a price rise over that function's slope
  double *quality, *margins;    // T × J × (1 + P): a value and its slopes, or NaN
  // With n parts, `quality` is given and not found, and the job is each part's Σ a[s] f[j] L[j, s].
  int64_t parts = 0, part_slopes = 0;  // n, and either 0 or P
  const double* by_draw = nullptr;     // T × n × S, the a
  const double* by_product = nullptr;  // T × n × J, the f
  double* sums = nullptr;              // T × n × (1 + part_slopes)
  // These are for an inversion alone, whose `quality` is the last that was tried if it fails.
  const double* outside = nullptr;  // T × S, or else 0
  int32_t* steps = nullptr;         // T: the most to take, then those taken, as ~steps if it failed
  const double* push = nullptr;     // T × J. The job is then the change from `start` that gives it.
};

// The memory that a market is worked in, in units of 64 bytes.
constexpr int64_t TrialScratchSize(const Trial& t) {
  const int64_t by_draw = 2 * t.products + 2 * t.terms + t.traits + 4;
  return (t.draws / 8 + 5) * by_draw + (t.terms + t.parts + 24) * (t.products / 8 + 1) +
         t.products + 8;
}

}  // namespace jaxbertrand
