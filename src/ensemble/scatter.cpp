#include "ensemble/scatter.hpp"

namespace ipf::impl {

void Scatter::begin_run(std::size_t place) {
  rank_ = places_.owner(place);
  first_ = places_.first(rank_);
  end_ = places_.first(rank_ + 1);
  next_ = place;
  if (rank_ == communicator_.rank()) return;
  parcels_[rank_].insert(parcels_[rank_].end(), {static_cast<double>(place - first_), 0});
  length_entry_ = parcels_[rank_].size() - 1;
}

void Scatter::finish() {
  for (const std::vector<double>& parcel : communicator_.all_to_all(std::move(parcels_))) {
    for (std::size_t at = 0; at < parcel.size();) {
      const auto length = static_cast<std::size_t>(parcel[at + 1]);
      std::copy_n(&parcel[at + 2], length, &own_[static_cast<std::size_t>(parcel[at])]);
      at += 2 + length;
    }
  }
}

}  // namespace ipf::impl
