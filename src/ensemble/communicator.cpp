#include "ensemble/communicator.hpp"

#include <boost/mpi/collectives/all_gather.hpp>
#include <boost/mpi/collectives/all_reduce.hpp>
#include <boost/mpi/collectives/all_to_all.hpp>
#include <boost/mpi/collectives/broadcast.hpp>
#include <boost/mpi/nonblocking.hpp>
#include <boost/mpi/operations.hpp>
#include <chrono>
#include <cstdlib>
#include <numeric>
#include <thread>

#include "core/error.hpp"

namespace ipf::impl {
namespace mpi = boost::mpi;
namespace {

int count_of(std::size_t size) {
  if (size > INT_MAX) throw std::length_error("a message has more than 2^31 numbers; use more ranks");
  return static_cast<int>(size);
}

template <class Sequence>
void broadcast_sequence(const mpi::communicator& world, Sequence& values, std::size_t root) {
  std::size_t size = values.size();
  mpi::broadcast(world, size, static_cast<int>(root));
  values.resize(size);
  if (size > 0) mpi::broadcast(world, values.data(), count_of(size), static_cast<int>(root));
}

}  // namespace

struct Communicator::Ranks {
  mpi::communicator world;
  MPI_Request sum = MPI_REQUEST_NULL;
};

Communicator::Communicator(MPI_Comm ranks) {
  if (ranks == MPI_COMM_NULL) return;
  ranks_ = std::make_unique<Ranks>(Ranks{{ranks, mpi::comm_duplicate}});
  rank_ = static_cast<std::size_t>(ranks_->world.rank());
  size_ = static_cast<std::size_t>(ranks_->world.size());
}

Communicator::~Communicator() = default;

MPI_Comm Communicator::handle() const { return ranks_ ? MPI_Comm(ranks_->world) : MPI_COMM_NULL; }

bool Communicator::needs_mpi(std::size_t bytes) {
  if (size_ == 1) return false;
  ++traffic_.collectives;
  traffic_.collective_bytes += bytes;
  return true;
}

void Communicator::sum(std::span<double> values) {
  if (values.empty() || !needs_mpi(values.size_bytes())) return;
  // NOLINTNEXTLINE(modernize-use-transparent-functors): Boost maps only the typed functor to MPI_SUM
  mpi::all_reduce(ranks_->world, mpi::inplace(values.data()), count_of(values.size()), std::plus<double>());
}

double Communicator::sum(double value) {
  sum({&value, 1});
  return value;
}

void Communicator::wrapping_sum(std::span<std::uint64_t> values) {
  // In halves, whose sums are exact as doubles: MPI does not promise that an integer sum wraps.
  std::vector<double> halves;
  for (const std::uint64_t value : values)
    halves.insert(halves.end(), {static_cast<double>(value >> 32U), static_cast<double>(value & 0xffffffffU)});
  sum(halves);
  for (std::size_t k = 0; k < values.size(); ++k) {
    values[k] = (static_cast<std::uint64_t>(halves[2 * k]) << 32U) + static_cast<std::uint64_t>(halves[2 * k + 1]);
  }
}

double Communicator::sum_before(double value) {
  double before = 0;
  if (needs_mpi(sizeof value)) MPI_Exscan(&value, &before, 1, MPI_DOUBLE, MPI_SUM, handle());
  return is_root() ? 0 : before;
}

void Communicator::max(std::span<double> values) {
  if (!values.empty() && needs_mpi(values.size_bytes()))
    mpi::all_reduce(ranks_->world, mpi::inplace(values.data()), count_of(values.size()), mpi::maximum<double>());
}

double Communicator::max(double value) {
  max({&value, 1});
  return value;
}

void Communicator::broadcast(std::string& text, std::size_t root) {
  if (needs_mpi(text.size())) broadcast_sequence(ranks_->world, text, root);
}

void Communicator::broadcast(std::vector<double>& values) {
  if (needs_mpi(values.size() * sizeof(double))) broadcast_sequence(ranks_->world, values, 0);
}

std::vector<double> Communicator::gather_everywhere(std::span<const double> values) {
  if (size_ == 1) return {values.begin(), values.end()};
  std::vector<int> counts;
  mpi::all_gather(ranks_->world, count_of(values.size()), counts);
  std::vector<int> starts(size_);
  std::exclusive_scan(counts.begin(), counts.end(), starts.begin(), 0);
  std::vector<double> all(static_cast<std::size_t>(starts.back()) + static_cast<std::size_t>(counts.back()));
  needs_mpi(all.size() * sizeof(double));
  MPI_Allgatherv(values.data(), counts[rank_], MPI_DOUBLE, all.data(), counts.data(), starts.data(), MPI_DOUBLE,
                 handle());
  return all;
}

void Communicator::exchange(const std::vector<Parcel>& parcels, const std::function<bool()>& expects_more,
                            const std::function<void(std::span<const double>)>& receive) {
  constexpr int tag = 1;
  std::vector<mpi::request> sends;
  for (const auto& [rank, content] : parcels) {
    sends.push_back(ranks_->world.isend(rank, tag, content.data(), count_of(content.size())));
    ++traffic_.messages;
    traffic_.message_bytes += content.size() * sizeof(double);
  }
  std::vector<double> arrived;
  while (expects_more()) {
    const mpi::status status = ranks_->world.probe(mpi::any_source, tag);
    arrived.resize(static_cast<std::size_t>(status.count<double>().value()));
    ranks_->world.recv(status.source(), tag, arrived.data(), count_of(arrived.size()));
    receive(arrived);
  }
  mpi::wait_all(sends.begin(), sends.end());
}

void Communicator::transfer(std::span<const Transfer> sends, std::span<const Transfer> receives) {
  constexpr int tag = 2;
  std::vector<mpi::request> requests;
  std::vector<double*> own;
  for (const auto& [rank, numbers] : receives) {
    if (rank == rank_) {
      own.push_back(numbers.data());
    } else {
      requests.push_back(ranks_->world.irecv(static_cast<int>(rank), tag, numbers.data(), count_of(numbers.size())));
    }
  }
  for (std::size_t copied = 0; const auto& [rank, numbers] : sends) {
    if (rank == rank_) {
      std::ranges::copy(numbers, own.at(copied++));
      continue;
    }
    requests.push_back(ranks_->world.isend(static_cast<int>(rank), tag, numbers.data(), count_of(numbers.size())));
    ++traffic_.messages;
    traffic_.message_bytes += numbers.size_bytes();
  }
  if (!requests.empty()) mpi::wait_all(requests.begin(), requests.end());
}

std::vector<std::vector<double>> Communicator::all_to_all(std::vector<std::vector<double>> lists) {
  if (!needs_mpi(size_ * sizeof(std::size_t))) return lists;
  std::vector<std::size_t> lengths;
  for (const std::vector<double>& list : lists) lengths.push_back(list.size());
  std::vector<std::size_t> coming;
  mpi::all_to_all(ranks_->world, lengths, coming);
  std::vector<std::vector<double>> received(size_);
  std::vector<Transfer> sends;
  std::vector<Transfer> receives;
  for (std::size_t rank = 0; rank < size_; ++rank) {
    if (rank == rank_) continue;
    received[rank].resize(coming[rank]);
    if (lengths[rank] > 0) sends.push_back({rank, lists[rank]});
    if (coming[rank] > 0) receives.push_back({rank, received[rank]});
  }
  transfer(sends, receives);
  received[rank_] = std::move(lists[rank_]);
  return received;
}

void Communicator::begin_sum(std::span<double> values) {
  if (needs_mpi(values.size_bytes()))
    MPI_Iallreduce(MPI_IN_PLACE, values.data(), count_of(values.size()), MPI_DOUBLE, MPI_SUM, handle(), &ranks_->sum);
}

bool Communicator::has_sum_ended() {
  int has_ended = size_ == 1 ? 1 : 0;
  for (int hop = 0; hop < 32 && has_ended == 0; ++hop)
    MPI_Test(&ranks_->sum, &has_ended, MPI_STATUS_IGNORE);  // each moves it on by one
  return has_ended != 0;
}

void Communicator::idle_barrier() {
  if (!needs_mpi(0)) return;
  MPI_Request request = MPI_REQUEST_NULL;
  MPI_Ibarrier(handle(), &request);
  for (int done = 0; MPI_Test(&request, &done, MPI_STATUS_IGNORE) == MPI_SUCCESS && done == 0;) {
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
}

std::size_t Communicator::ranks_on_this_node() const {
  if (size_ == 1) return 1;
  MPI_Comm node = MPI_COMM_NULL;
  MPI_Comm_split_type(handle(), MPI_COMM_TYPE_SHARED, 0, MPI_INFO_NULL, &node);
  return static_cast<std::size_t>(mpi::communicator(node, mpi::comm_take_ownership).size());
}

std::string Communicator::first_text(std::string text) {
  const auto from_last = static_cast<std::size_t>(max(text.empty() ? 0.0 : static_cast<double>(size_ - rank_)));
  if (from_last > 0) broadcast(text, size_ - from_last);
  return text;
}

void Communicator::collectively(const std::function<void()>& work) {
  constexpr char bad_input = 'i';
  std::string failure;
  try {
    work();
  } catch (const InputError& error) {
    failure = bad_input + std::string(error.what());
  } catch (const std::bad_alloc&) {
    failure = " out of memory; use fewer particles or more nodes";
  } catch (const std::exception& error) {
    failure = ' ' + std::string(error.what());
  }
  failure = first_text(std::move(failure));
  if (failure.empty()) return;
  if (failure[0] == bad_input) throw InputError(failure.substr(1));
  throw RunError(failure.substr(1));
}

void Communicator::on_root(const std::function<void()>& work) {
  collectively([&] {
    if (is_root()) work();
  });
}

void Communicator::abort(int status) const {
  if (ranks_) MPI_Abort(handle(), status);
  std::abort();
}

}  // namespace ipf::impl
