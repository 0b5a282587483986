// The tree of a market's subnests and nests, and each firm's products in each of them.
#pragma once

#include "kernel.h"
#include "simd.h"

namespace jaxbertrand {
namespace {

constexpr int32_t kNone = -1;

// Hands out aligned pieces of the memory that a task was given.
class Arena {
 public:
  explicit Arena(void* memory) : free_(static_cast<char*>(memory)) {}

  template <typename X>
  X* Take(int64_t count) {
    X* const piece = reinterpret_cast<X*>(free_);
    free_ += (count * sizeof(X) + kAlignment - 1) / kAlignment * kAlignment;
    return piece;
  }

 private:
  char* free_;
};

// Each group comes before its parent: any subnests, then any nests, and last the whole market.
template <typename T>
struct Group {
  T scale;  // 1 − ρ
  int32_t parent, first_child, next_sibling;
  int32_t first_member, first_holding, end_holding;

  bool IsEmpty() const { return first_member == kNone; }
};

// A holding is what one firm has in one group. Its members are products if the group is a leaf, and
// otherwise the firm's holdings in the group's children. Each is in its holding's list by `next`.
struct Member {
  int32_t group, firm, next, holding, first_member;
};

template <typename T>
class Tree {
 public:
  template <typename Given>
  Tree(const Task<Given>& task, Arena& arena)
      : top(task.GroupCount() - 1),
        leaves(task.subnests.count ? task.subnests.count
               : top               ? top
                                   : 1),
        groups(arena.Take<Group<T>>(top + 1)),
        products(arena.Take<Member>(task.products + task.MostHoldings())),
        holdings(products + task.products) {
    FindGroups(task);
    FindHoldings(task.products, task.firm_count, arena.Take<int32_t>(task.firm_count));
  }

  const int32_t top, leaves;  // The market's place among the groups, and how many have products.
  Group<T>* const groups;
  Member* const products;
  Member* const holdings;
  int64_t used = 0;  // The products up to the last one that is available.

 private:
  template <typename Given>
  void FindGroups(const Task<Given>& task) {
    const int32_t inner = task.subnests.count;
    for (int32_t g = 0; g <= top; ++g) {
      const T rho = g < inner ? task.subnests.rho[g] : g < top ? task.nests.rho[g - inner] : 0;
      groups[g] = {1 - rho, top, kNone, kNone, kNone, 0, 0};
    }
    for (int32_t j = 0; j < task.products; ++j) {
      if (!task.available[j]) continue;
      used = j + 1;
      const int32_t nest = top ? inner + task.nests.index[j] : top;
      if (inner) groups[task.subnests.index[j]].parent = nest;
      Join(j, inner ? task.subnests.index[j] : nest, task.firms[j]);
    }
  }

  // `latest` has room for each firm's last holding so far.
  void FindHoldings(int64_t product_count, int64_t firm_count, int32_t* latest) {
    int32_t count = 0;
    for (int64_t f = 0; f < firm_count; ++f) latest[f] = kNone;
    for (int32_t g = 0; g <= top; ++g) {
      Group<T>& group = groups[g];
      group.first_holding = count;
      for (int32_t k = group.first_member, next; k != kNone; k = next) {
        Member& member = products[k];
        if (latest[member.firm] < group.first_holding) {
          holdings[count] = {g, member.firm, kNone, kNone, kNone};
          if (g < top) Join(product_count + count, group.parent, member.firm);
          latest[member.firm] = count++;
        }
        Member& holding = holdings[latest[member.firm]];
        next = member.next;
        member.holding = latest[member.firm];
        member.next = holding.first_member;
        holding.first_member = k;
      }
      group.end_holding = count;
      if (g == top || group.IsEmpty()) continue;
      group.next_sibling = groups[group.parent].first_child;
      groups[group.parent].first_child = g;
    }
  }

  INLINE void Join(int32_t member, int32_t group, int32_t firm) {
    products[member] = {group, firm, groups[group].first_member, kNone, kNone};
    groups[group].first_member = member;
  }
};

}  // namespace
}  // namespace jaxbertrand
