// Derivatives of the sums over draws. Autodiff of games/sums.py is their definition.
//
// Within a group G with scale s = 1 − ρ and inclusive value I, a member with utility u is chosen
// with probability c = exp((u − I) / s). A member is a product or a smaller group, whose utility is
// its own I. A holding's profit is P = Σ c m over the firm's members, and the margin that the firm
// recaptures is π = π' + (1 − s / s') (Π − π'), where a prime marks the parent and Π pools P over
// the firms that it cares about. Each job is the chain rule through those three lines.
//
// A job has two passes over the products of a block of draws. The first gathers sums by holding,
// which go up the tree and come down again. The second scatters them to the products. A block's
// choices need exponentials, so they are kept for the many products of a linear solve.
#include "derivatives.h"

#include "blocks.h"
#include "groups.h"

namespace jaxbertrand {
namespace {

// kUniform says that price is linear, with one α a draw. The slope D is then the same for all.
template <typename T, bool kUniform, int kBlock>
class Differentiator {
  using S = Simd<T>;
  using V = typename S::V;
  using Block = Draws<T, kBlock>;

  struct GroupChoice {
    Block normal;        // Turns a member's odds into c. It is 0 if no member can be chosen.
    Block reach;         // Turns a member's `scaled` odds into its scaled probability.
    Block given_parent;  // The group's own c.
    Block rho;           // 1 − s / s'
  };
  struct HoldingChoice {
    Block profit, recaptured;
  };
  struct Choices {  // Products are in the order of their holdings.
    Block *weights, *outside_share, *odds, *scaled, *slopes;
    GroupChoice* groups;
    HoldingChoice* holdings;
  };
  // A product that is not sold takes its limit as it vanishes. So where its group is empty, it is
  // a member of the nearest group above that is not, and the last three are that group's.
  struct GroupUtility {
    Block inclusive, member_of, stretch, log_probability;
  };
  struct GroupChange {
    Block gathered, scattered;
    Block of_inclusive, of_parent_scale;  // Only a reverse pass to the parameters needs these.
  };
  struct HoldingChange {
    Block profit, recaptured;
  };

 public:
  Differentiator(const Derivative<T>& derivative, void* scratch) : d_(derivative), arena_(scratch) {
    int32_t count = 0;
    const int32_t end = tree_.groups[tree_.leaves - 1].end_holding;
    for (int32_t h = 0; h < end; ++h) {
      starts_[h] = count;
      for (int32_t j = tree_.holdings[h].first_member; j != kNone; j = tree_.products[j].next) {
        order_[count++] = j;
      }
    }
    starts_[end] = count;
  }

  void Run() {
    const int64_t rows = d_.job == Job::kPullback ? 3 : 1;
    for (int64_t j = 0; j < rows * n_; ++j) sums_[j] = V{};
    for (int64_t k = 0; k < d_.ResultSize(); ++k) t_.result[k] = 0;
    // A reverse pass to ρ, to α by product or to income needs the utilities again.
    const bool again = d_.job == Job::kPullback && (top_ || !kUniform);
    Block* kept = static_cast<Block*>(d_.choices);
    for (int64_t draw = t_.first_draw; draw < t_.last_draw; draw += Block::kCount) {
      reader_.MoveTo(draw);
      LayOut(kept ? kept : own_choices_);
      if (kept) kept += d_.ChoicesSize() / kDerivativeBlock;
      if (!kept || !d_.known || again) Choose();
      d_.job == Job::kForward ? Forward() : Reverse();
    }
    for (int64_t j = 0; j < rows * n_; ++j) t_.result[j] = S::Total(sums_[j]);
  }

 private:
  void LayOut(Block* memory) {
    c_.weights = memory;
    c_.outside_share = memory + 1;
    c_.odds = memory + 2;
    c_.scaled = c_.odds + (d_.log_scale ? n_ : 0);
    c_.slopes = c_.scaled + n_;
    c_.groups = reinterpret_cast<GroupChoice*>(c_.slopes + (kUniform ? 1 : n_));
    c_.holdings = reinterpret_cast<HoldingChoice*>(c_.groups + top_ + 1);
  }

  INLINE const Block& Slope(int32_t k) const { return c_.slopes[kUniform ? 0 : k]; }
  INLINE bool Skips(int32_t g) const { return g < top_ && tree_.groups[g].IsEmpty(); }

#define FOR_EACH_HOLDING(h, g) \
  for (int32_t h = tree_.groups[g].first_holding; h < tree_.groups[g].end_holding; ++h)
#define FOR_EACH_CHILD(child, g)                                    \
  for (int32_t child = tree_.groups[g].first_child; child != kNone; \
       child = tree_.groups[child].next_sibling)
#define FOR_EACH_PLACE(k, h) for (int32_t k = starts_[h]; k < starts_[h + 1]; ++k)

  // The choices

  void Choose() {
    reader_.ReadWeights(*c_.weights);
    reader_.ReadColumn(t_.outside, 1, outside_);
    ReadUtilities();
    for (int32_t g = 0; g <= top_; ++g) {
      if (!Skips(g)) ChooseWithin(g);
    }
    for (int32_t g = top_; g >= 0; --g) {
      if (!Skips(g)) FindProbability(g);
    }
    for (int32_t g = 0; g < tree_.leaves; ++g) {
      if (!Skips(g)) Rescale(g);
    }
  }

  void ReadUtilities() {
    reader_.ReadUtility(utility_);
    reader_.ReadColumn(t_.alpha.data, t_.alpha.row_stride, alpha_);
    if (kUniform) c_.slopes[0] = T(0) - alpha_;
    if (t_.alpha.by_column) reader_.Read(t_.alpha, alphas_);
    if (t_.income.data) reader_.ReadColumn(t_.income.data, t_.income.row_stride, income_);
    if (t_.income.by_column) reader_.Read(t_.income, incomes_);
    for (int32_t k = 0; k < starts_[tree_.groups[tree_.leaves - 1].end_holding]; ++k) {
      const int32_t j = order_[k];
      reader_.Prefetch(t_.utility.data, k);
      utility_[j] += t_.mean[j] + (kUniform ? Slope(k) * t_.prices[j] : PriceUtility(j, k));
    }
  }

  // α times a term in price. It keeps that term, and minus its slope as the `inverse`.
  INLINE Block PriceUtility(int32_t j, int32_t k) {
    const Block alpha = t_.alpha.by_column ? alphas_[j] : alpha_;
    const T price = t_.prices[j];
    terms_[k] = Block::All(-price);
    inverses_[k] = Block::All(1);
    if (t_.income.data) {
      FOR_EACH_VECTOR(u) {
        const V income = (t_.income.by_column ? incomes_[j] : income_).at[u];
        const auto beyond = price >= income * (1 - 2 * S::kEpsilon);
        terms_[k].at[u] = S::Log1p(beyond ? V{} : -price / income);
        inverses_[k].at[u] = beyond ? V{} : 1 / (income - price);
      }
    }
    c_.slopes[k] = T(0) - alpha * inverses_[k];
    return IfZero(inverses_[k], Block::All(-S::kInfinity), alpha * terms_[k]);
  }

  void ChooseWithin(int32_t g) {
    const T stretch = 1 / tree_.groups[g].scale;
    const bool is_leaf = g < tree_.leaves;
    Block best = Block::All(S::kLowest);
    if (g == top_) best = Max(best, outside_);
    FOR_EACH_CHILD(child, g) best = Max(best, utilities_[child].inclusive);
    if (is_leaf)
      FOR_EACH_HOLDING(h, g) {
        FOR_EACH_PLACE(k, h) {
          if (t_.sold[order_[k]]) best = Max(best, utility_[order_[k]]);
        }
      }

    const Block outside = g == top_ ? Exp(outside_ - best) : Block{};
    Block total = outside;
    FOR_EACH_HOLDING(h, g) {
      Block profit{};
      if (is_leaf)
        FOR_EACH_PLACE(k, h) {
          const int32_t j = order_[k];
          const Block odds = t_.sold[j] ? Exp((utility_[j] - best) * stretch) : Block{};
          c_.odds[k] = odds;
          total += odds;
          profit += odds * t_.margins[j];
        }
      c_.holdings[h].profit = profit;
    }
    FOR_EACH_CHILD(child, g) {
      const Block odds = Exp((utilities_[child].inclusive - best) * stretch);
      c_.groups[child].given_parent = odds;
      total += odds;
      FOR_EACH_HOLDING(h, child) c_.holdings[Above(h)].profit += odds * c_.holdings[h].profit;
    }

    const Block normal = IfZero(total, Block{}, T(1) / total);
    c_.groups[g].normal = normal;
    if (g == top_) *c_.outside_share = outside * normal;
    FOR_EACH_HOLDING(h, g) c_.holdings[h].profit *= normal;
    FOR_EACH_CHILD(child, g) c_.groups[child].given_parent *= normal;
    const Block inclusive = best + tree_.groups[g].scale * Log(total);
    utilities_[g].inclusive = IfZero(total, Block::All(-S::kInfinity), inclusive);
  }

  // For now, `reach` is the probability of the group.
  void FindProbability(int32_t g) {
    GroupChoice& choice = c_.groups[g];
    GroupUtility& own = utilities_[g];
    Pool(g, false, &HoldingChoice::profit, &HoldingChoice::recaptured, c_.holdings);
    if (g == top_) {
      choice.reach = Block::All(1);
      own.member_of = IfZero(choice.normal, Block{}, own.inclusive);
      own.stretch = Block::All(1);
      own.log_probability = IfZero(choice.normal, Block::All(-S::kInfinity), Block{});
      return;
    }
    const Group<T>& group = tree_.groups[g];
    const GroupUtility& parent = utilities_[group.parent];
    const Block log_given_parent = (own.inclusive - parent.member_of) * parent.stretch;
    choice.reach = c_.groups[group.parent].reach * choice.given_parent;
    choice.rho = IfZero(choice.normal, Block{}, Block::All(1 - group.scale / ParentScale(g)));
    own.member_of = IfZero(choice.normal, parent.member_of, own.inclusive);
    own.stretch = IfZero(choice.normal, parent.stretch, Block::All(1 / group.scale));
    own.log_probability = parent.log_probability + IfZero(choice.normal, Block{}, log_given_parent);
    FOR_EACH_HOLDING(h, g) {
      Block& within = c_.holdings[h].recaptured;
      const Block& beyond = c_.holdings[Above(h)].recaptured;
      within = beyond + choice.rho * (within - beyond);
    }
  }

  // Makes `scaled` times `reach` each product's probability on the scale of its sums.
  void Rescale(int32_t g) {
    GroupChoice& choice = c_.groups[g];
    choice.reach = d_.log_scale ? Block::All(1) : choice.reach * choice.normal;
    if (!d_.log_scale) return;
    FOR_EACH_HOLDING(h, g) {
      FOR_EACH_PLACE(k, h) {
        const int32_t j = order_[k];
        c_.scaled[k] = Exp(LogWithin(j, g) + utilities_[g].log_probability - d_.log_scale[j]);
      }
    }
  }

  INLINE Block LogWithin(int32_t j, int32_t g) const {
    return (utility_[j] - utilities_[g].member_of) * utilities_[g].stretch;
  }
  INLINE int32_t Above(int32_t h) const { return tree_.holdings[h].holding; }
  INLINE T ParentScale(int32_t g) const { return tree_.groups[tree_.groups[g].parent].scale; }

  // Sets each holding's field `to` to the sum of the field `from`, with its firm's profit weights.
  template <typename X>
  INLINE void Pool(int32_t g, bool transposed, Block X::* from, Block X::* to, X* holdings) const {
    Block all{};
    if (t_.rivals != 0)
      FOR_EACH_HOLDING(h, g) all += holdings[h].*from;
    FOR_EACH_HOLDING(h, g) {
      Block sum = t_.rivals * all + (1 - t_.rivals) * (holdings[h].*from);
      if (t_.between.data) {
        sum = Block{};
        FOR_EACH_HOLDING(other, g) {
          const int32_t setter = tree_.holdings[transposed ? other : h].firm;
          const int32_t earner = tree_.holdings[transposed ? h : other].firm;
          sum += t_.between.data[setter * t_.between.row_stride + earner] * (holdings[other].*from);
        }
      }
      holdings[h].*to = sum;
    }
  }

  // The two passes. `factors` has the rows a, b and c.

  struct Gathered {
    Block level, sloped;  // Σ odds (a + b D) v and Σ odds c D v
  };

  INLINE Gathered Gather(int32_t h, const Block* odds, const T* factors) const {
    Block by_a{}, by_b{}, by_c{};
    FOR_EACH_PLACE(k, h) {
      const int32_t j = order_[k];
      const T v = d_.vector ? d_.vector[j] : 1;
      const Block sloped = kUniform ? odds[k] : odds[k] * Slope(k);
      by_a += odds[k] * (v * factors[j]);
      by_b += sloped * (v * factors[n_ + j]);
      by_c += sloped * (v * factors[2 * n_ + j]);
    }
    if (kUniform) return {by_a + by_b * Slope(0), by_c * Slope(0)};
    return {by_a + by_b, by_c};
  }

  // Adds Σ odds ((a + b D) y + c D x) to each product's sum.
  INLINE void Scatter(int32_t h, const Block* odds, const T* factors, const Block& x,
                      const Block& y) {
    const Block sloped_x = kUniform ? x * Slope(0) : x, sloped_y = kUniform ? y * Slope(0) : y;
    FOR_EACH_PLACE(k, h) {
      const int32_t j = order_[k];
      const Block sloped = sloped_y * factors[n_ + j] + sloped_x * factors[2 * n_ + j];
      const Block factor = y * factors[j] + (kUniform ? sloped : sloped * Slope(k));
      sums_[j] += (odds[k] * factor).Folded();
    }
  }

  // Forward mode. `gathered` is the change in I, and `scattered` that in each member's log L.

  void Forward() {
    for (int32_t g = 0; g <= top_; ++g) {
      if (Skips(g)) continue;
      const T stretch = 1 / tree_.groups[g].scale;
      Block inclusive{};
      FOR_EACH_HOLDING(h, g) {
        const Gathered sums = g < tree_.leaves ? Gather(h, c_.odds, d_.of_prices) : Gathered{};
        holdings_[h].profit = sums.level * c_.groups[g].normal;
        inclusive += sums.sloped * c_.groups[g].normal;
      }
      FOR_EACH_CHILD(child, g) {
        const Block &chosen = c_.groups[child].given_parent, &change = groups_[child].gathered;
        inclusive += chosen * change;
        FOR_EACH_HOLDING(h, child) {
          const Block profit = holdings_[h].profit + c_.holdings[h].profit * change * stretch;
          holdings_[Above(h)].profit += chosen * profit;
        }
      }
      FOR_EACH_HOLDING(h, g) holdings_[h].profit -= c_.holdings[h].profit * inclusive * stretch;
      groups_[g].gathered = inclusive;
    }
    for (int32_t g = top_; g >= 0; --g) {
      if (Skips(g)) continue;
      const Group<T>& group = tree_.groups[g];
      Block change = groups_[g].gathered * (-1 / group.scale);
      Pool(g, false, &HoldingChange::profit, &HoldingChange::recaptured, holdings_);
      if (g < top_) {
        change += groups_[group.parent].scattered + groups_[g].gathered * (1 / ParentScale(g));
        FOR_EACH_HOLDING(h, g) {
          const Block& beyond = holdings_[Above(h)].recaptured;
          holdings_[h].recaptured = beyond + c_.groups[g].rho * (holdings_[h].recaptured - beyond);
        }
      }
      groups_[g].scattered = change;
      if (g >= tree_.leaves) continue;
      const Block weights = *c_.weights * c_.groups[g].reach;
      FOR_EACH_HOLDING(h, g) {
        const Block kept = c_.holdings[h].recaptured * change + holdings_[h].recaptured;
        Scatter(h, c_.scaled, d_.of_sums, weights * kept, weights * change);
      }
    }
  }

  // Reverse mode, for one draw of weight 1. `gathered` is the cotangent of the log L of all a
  // group's products, and a member's utility gets its c times `scattered`.

  void Reverse() {
    for (int32_t g = 0; g <= top_; ++g) {
      if (!Skips(g)) ReverseUp(g);
    }
    for (int32_t g = top_; g >= 0; --g) {
      if (!Skips(g)) ReverseDown(g);
    }
    if (d_.job == Job::kPullback) return PullBack();
    for (int32_t g = 0; g < tree_.leaves; ++g) {
      if (Skips(g)) continue;
      const Block weights = *c_.weights * c_.groups[g].normal;
      const Block by_utility = weights * groups_[g].scattered;
      FOR_EACH_HOLDING(h, g) {
        Scatter(h, c_.odds, d_.of_prices, by_utility, weights * holdings_[h].profit);
      }
    }
  }

  // It leaves in `recaptured` the cotangent of each π, and in `profit` that of P through Π.
  void ReverseUp(int32_t g) {
    Block all{};
    FOR_EACH_HOLDING(h, g) {
      const Gathered sums = g < tree_.leaves ? Gather(h, c_.scaled, d_.of_sums) : Gathered{};
      holdings_[h].recaptured = sums.sloped * c_.groups[g].reach;
      all += sums.level * c_.groups[g].reach + holdings_[h].recaptured * c_.holdings[h].recaptured;
    }
    FOR_EACH_CHILD(child, g) {
      all += groups_[child].gathered;
      const Block leaving = T(1) - c_.groups[child].rho;
      FOR_EACH_HOLDING(h, child) {
        holdings_[Above(h)].recaptured += leaving * holdings_[h].recaptured;
      }
    }
    groups_[g].gathered = all;
    Pool(g, true, &HoldingChange::recaptured, &HoldingChange::profit, holdings_);
  }

  void ReverseDown(int32_t g) {
    const GroupChoice& choice = c_.groups[g];
    Block of_inclusive{}, of_members = groups_[g].gathered, of_choice = groups_[g].gathered;
    FOR_EACH_HOLDING(h, g) {
      if (g < top_) {
        const Block passed = choice.given_parent * holdings_[Above(h)].profit;
        holdings_[h].profit = choice.rho * holdings_[h].profit + passed;
        of_choice += passed * c_.holdings[h].profit;
      }
      of_members += holdings_[h].profit * c_.holdings[h].profit;
    }
    if (g < top_) {
      const Block& from_parent = groups_[tree_.groups[g].parent].scattered;
      of_inclusive = of_choice * (1 / ParentScale(g)) + choice.given_parent * from_parent;
    }
    groups_[g].scattered = of_inclusive - of_members * (1 / tree_.groups[g].scale);
    groups_[g].of_inclusive = of_inclusive;
  }

  // The cotangents of the parameters. `utility_`, `alphas_` and `incomes_` get their own.

  void PullBack() {
    of_alpha_ = of_income_ = Block{};
    for (int32_t g = 0; g <= top_; ++g) {
      if (Skips(g)) continue;
      const Block of_members = g < tree_.leaves ? PullBackProducts(g) : Block{};
      PullBackScales(g, of_members);
    }
    for (int64_t j = 0; j < n_; ++j) {
      if (t_.available[j]) continue;
      utility_[j] = Block{};
      if (!kUniform) alphas_[j] = incomes_[j] = Block{};
    }
    const Gradients<T>& to = d_.gradients;
    if (to.utility) reader_.Write(utility_, n_, to.utility);
    if (t_.factors) PullBackFactors();
    const auto write = [&](const Matrix<T>& given, const Block* by_product, Block* sum, T* matrix) {
      if (matrix)
        reader_.Write(given.by_column ? by_product : sum, given.by_column ? n_ : 1, matrix);
    };
    write(t_.alpha, alphas_, &of_alpha_, to.alpha);
    write(t_.income, incomes_, &of_income_, to.income);
    const Block of_outside = *c_.weights * groups_[top_].scattered * *c_.outside_share;
    if (to.outside) reader_.Write(&of_outside, 1, to.outside);
    if (to.weights) reader_.Write(&groups_[top_].gathered, 1, to.weights);
  }

  // It gives minus the sum of each utility's cotangent times its log c, which is that of a scale.
  Block PullBackProducts(int32_t g) {
    const T stretch = 1 / tree_.groups[g].scale;
    const Block reach = *c_.weights * c_.groups[g].reach;
    const Block weights = *c_.weights * c_.groups[g].normal;
    const Block shared = weights * groups_[g].scattered;
    const Block own_stretch = top_ ? utilities_[g].stretch : Block::All(1);
    Block of_scale{}, of_slopes{}, of_alpha{};
    FOR_EACH_HOLDING(h, g) {
      const Block of_profit = weights * holdings_[h].profit;
      FOR_EACH_PLACE(k, h) {
        const int32_t j = order_[k];
        const Block chosen = c_.scaled[k] * reach;
        const Block of_slope =
            chosen * (d_.of_sums[n_ + j] + d_.of_sums[2 * n_ + j] * c_.holdings[h].recaptured);
        const Block direct = chosen * d_.of_sums[j] + of_slope * Slope(k);
        const Block indirect = c_.odds[k] * (of_profit * (t_.margins[j] * stretch) + shared);
        const Block of_utility = direct * own_stretch + indirect;
        sums_[j] += (indirect * Slope(k)).Folded();
        sums_[n_ + j] += (c_.odds[k] * of_profit).Folded();
        sums_[2 * n_ + j] += of_utility.Folded();
        if (top_) {
          of_scale -= of_utility * Max(Block::All(S::kLowest), LogWithin(j, g));
          of_slopes += of_slope * Slope(k);
        }
        utility_[j] = of_utility;
        if (kUniform) of_alpha -= of_utility * t_.prices[j] + of_slope;
        if (!kUniform) PullBackPriceUtility(j, k, of_utility, of_slope);
      }
    }
    of_alpha_ += of_alpha;
    OfScales()[g] -= top_ ? of_slopes.Total() * stretch : 0;  // The sums have D / s.
    return of_scale;
  }

  // The terms in price of a product that is priced out are held, as in demand/choice.py.
  INLINE void PullBackPriceUtility(int32_t j, int32_t k, const Block& of_utility,
                                   const Block& of_slope) {
    Block of_alpha{}, of_income{};
    if (t_.sold[j]) of_alpha = of_utility * terms_[k] - of_slope * inverses_[k];
    if (t_.sold[j] && t_.income.data) {
      const Block spent = t_.prices[j] / (t_.income.by_column ? incomes_[j] : income_);
      of_income -= Slope(k) * (of_utility * spent + of_slope * inverses_[k]);
    }
    of_alpha_ += of_alpha;
    of_income_ += of_income;
    if (t_.alpha.by_column) alphas_[j] = of_alpha;
    if (t_.income.by_column) incomes_[j] = of_income;
  }

  // `of_scale` is what the group's products give. What an empty group gets belongs to its parent.
  void PullBackScales(int32_t g, Block of_scale) {
    const GroupChoice& choice = c_.groups[g];
    Block all{};
    FOR_EACH_HOLDING(h, g) all += c_.holdings[h].profit;
    Block of_rivals{};
    FOR_EACH_HOLDING(h, g) of_rivals += holdings_[h].recaptured * (all - c_.holdings[h].profit);
    OfScales()[top_] += (*c_.weights * (g < top_ ? choice.rho * of_rivals : of_rivals)).Total();
    if (g == top_) return;

    FOR_EACH_CHILD(child, g) of_scale += groups_[child].of_parent_scale;
    OfScales()[g] += IfZero(choice.normal, Block{}, of_scale).Total();
    const int32_t parent = tree_.groups[g].parent;
    const Block log_given_parent =
        (utilities_[g].inclusive - utilities_[parent].inclusive) * (1 / ParentScale(g));
    const Block as_member = T(0) - *c_.weights * groups_[g].of_inclusive * log_given_parent;
    groups_[g].of_parent_scale = IfZero(choice.normal, of_scale, as_member);

    // π moves with 1 − s / s' by Π − π'. The weights in Π go over to the cotangent of π.
    Pool(g, true, &HoldingChange::recaptured, &HoldingChange::profit, holdings_);
    Block of_rho{};
    FOR_EACH_HOLDING(h, g) {
      of_rho += holdings_[h].profit * c_.holdings[h].profit;
      of_rho -= holdings_[h].recaptured * c_.holdings[Above(h)].recaptured;
    }
    const T of_ratio =
        IfZero(choice.normal, Block{}, *c_.weights * of_rho).Total() / ParentScale(g);
    OfScales()[g] -= of_ratio;
    if (parent < top_) OfScales()[parent] += of_ratio * tree_.groups[g].scale / ParentScale(g);
  }

  void PullBackFactors() {
    const int64_t factors = t_.factors;
    T* const of_characteristics = t_.result + 3 * n_;
    for (int64_t f = 0; f < factors; ++f) {
      Block tastes, of_tastes{};
      reader_.ReadColumn(t_.tastes + f, factors, tastes);
      for (int64_t j = 0; j < n_; ++j) {
        if (!t_.available[j]) continue;
        of_tastes += utility_[j] * t_.characteristics[j * factors + f];
        of_characteristics[j * factors + f] += (utility_[j] * tastes).Total();
      }
      tastes_[f] = of_tastes;
    }
    if (d_.gradients.tastes) reader_.Write(tastes_, factors, d_.gradients.tastes);
  }

  INLINE T* OfScales() const { return t_.result + (3 + t_.factors) * n_; }

  const Derivative<T> d_;
  const Task<T>& t_ = d_.market;
  Arena arena_;
  const Tree<T> tree_{t_, arena_};
  const int64_t n_ = t_.products, varying_ = kUniform ? 0 : n_;
  const int32_t top_ = tree_.top;
  // The products in the order of their holdings, and where each holding starts in that.
  int32_t* const order_ = arena_.Take<int32_t>(n_);
  int32_t* const starts_ = arena_.Take<int32_t>(t_.MostHoldings() + 1);
  V* const sums_ = arena_.Take<V>(3 * n_);
  Block* const own_choices_ = arena_.Take<Block>(d_.ChoicesSize() / kDerivativeBlock);
  Block* const utility_ = arena_.Take<Block>(n_);
  Block* const tastes_ = arena_.Take<Block>(t_.factors);
  Block* const alphas_ = arena_.Take<Block>(varying_);
  Block* const incomes_ = arena_.Take<Block>(varying_);
  Block* const terms_ = arena_.Take<Block>(varying_);
  Block* const inverses_ = arena_.Take<Block>(varying_);
  GroupUtility* const utilities_ = arena_.Take<GroupUtility>(top_ + 1);
  GroupChange* const groups_ = arena_.Take<GroupChange>(top_ + 1);
  HoldingChange* const holdings_ = arena_.Take<HoldingChange>(t_.MostHoldings());
  Reader<T, T, kBlock> reader_{t_, tree_.used, tastes_};
  Choices c_;
  Block outside_, alpha_, income_, of_alpha_, of_income_;
};

template <typename T, int kBlock>
void DifferentiateIn(const Derivative<T>& derivative, void* scratch) {
  if (derivative.IsUniform()) return Differentiator<T, true, kBlock>(derivative, scratch).Run();
  Differentiator<T, false, kBlock>(derivative, scratch).Run();
}

template <typename T>
void DifferentiateAny(const Derivative<T>& derivative, void* scratch) {
  const bool few = derivative.market.last_draw - derivative.market.first_draw <= Simd<T>::kLanes;
  if (few) return DifferentiateIn<T, 1>(derivative, scratch);
  DifferentiateIn<T, kDerivativeBlock>(derivative, scratch);
}

}  // namespace

void Differentiate(const Derivative<float>& derivative, void* scratch) {
  DifferentiateAny(derivative, scratch);
}
void Differentiate(const Derivative<double>& derivative, void* scratch) {
  DifferentiateAny(derivative, scratch);
}

}  // namespace jaxbertrand
