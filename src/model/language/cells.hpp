#pragma once

#include "core/block.hpp"
#include "core/sequence.hpp"
#include "model/language/axes.hpp"
#include "model/language/syntax.hpp"

namespace ipf::impl {

/// Some numbers of a row of data that share a name: one, or chosen elements of an array.
struct Cells {
  std::string name;
  Axes axes;  ///< of the whole array; a lone axis has length 0 if only the file can tell it
  Sequence<long> places{0};
  Positions positions;  ///< in a row
  std::string suffix;   ///< after each element's name

  [[nodiscard]] std::size_t size() const { return places.size(); }
  [[nodiscard]] std::string name_of(std::size_t k) const { return element_name(name, axes, places[k]) + suffix; }
};

/// Data that some expression names.
struct Column : Cells {
  Formula first_use;
  bool gives_place = false;              ///< as an index, or as a position for at()
  std::shared_ptr<const Labels> labels;  ///< that its cells may hold in place of an index
  bool is_compared = false;              ///< with those labels; any other text is then read as `other_text`
  static constexpr double other_text = -1;
};

}  // namespace ipf::impl
