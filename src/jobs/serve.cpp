#include <fstream>
#include <thread>

#include "jobs/deliveries.hpp"
#include "tables/observations.hpp"

namespace ipf::impl {
namespace {

bool holds_estimates(const FilePath& folder) {
  std::ifstream table(folder / "estimates.csv");
  std::string line;
  return std::getline(table, line) && std::getline(table, line);
}

/// A file is assimilated whole or not at all. Its digest goes into the checkpoint before it leaves the inbox, so a
/// kill at any moment neither loses it nor repeats it.
class Service {
 public:
  Service(const Job& job, const ServiceOptions& options, Setup& setup)
      : job_(job), setup_(setup), communicator_(job.communicator), run_(job, "serve", setup, {}, options.until) {
    run_.recall_forcings_by([this] { recall_forcings(); });
    const FilePath& folder = *job.destination.folder;
    communicator_.on_root([&] {
      deliveries_.emplace(options, setup, forcings_, run_, job.observer);
      if (std::filesystem::equivalent(options.inbox, folder))
        Origin{"--inbox"}.refuse("the inbox cannot be the output folder; choose another");
    });
    forcings_.try_out();
    run_.resume();
    communicator_.on_root([&] {
      if (!list_checkpoints(folder).empty() || !holds_estimates(folder)) return;
      Origin{folder}.refuse(
          "this folder holds estimates but no checkpoint, and a service cannot work them out again; restore "
          "checkpoints/, or start again with --overwrite");
    });
    // An earlier launch may have found the damage, and been killed before it took the files back.
    communicator_.on_root([&] {
      if (has_damaged_checkpoint(folder)) deliveries_->take_back_lost();
    });
    job.observer.inform(fmt::format("waiting for files in {}", options.inbox.string()));
  }

  RunOutcome run() {
    return run_.conclude([this] {
      run_.checkpoint();
      run_.publish();
      while (!stopping_ && !has_reached_end()) {
        if (!take_next_file()) idle();
        run_.timetable.start_at(run_.state().index);
        stopping_ = stopping_ || run_.timetable.check(run_.state().index).stop;
      }
      return has_reached_end();
    });
  }

 private:
  bool has_reached_end() { return next_is_past_end_ || run_.state().time.value_or(-infinity) >= run_.until(); }

  void recall_forcings() {
    if (setup_.growing_forcings.empty()) return;
    std::vector<double> rows;
    communicator_.on_root([&] { rows = run_.record.forcing_rows(); });
    communicator_.broadcast(rows);
    forcings_.restore(rows);
  }

  /// A service goes on where `run` would refuse.
  void doubt_forecast(const Observation& last) try {
    setup_.check_forecast({.observations = {{last.time}}});
  } catch (const InputError& error) {
    job_.warn(run_.record.warnings, {"held forcing", fmt::format("the forecast is in doubt: {}", error.what())});
  }

  void idle() {
    constexpr std::chrono::milliseconds between_looks(100);
    std::this_thread::sleep_for(between_looks);
    communicator_.idle_barrier();
  }

  bool take_next_file() {
    std::optional<Delivery> delivery;
    communicator_.on_root([&] { delivery = deliveries_->next(); });
    std::vector<Observation> observations =
        delivery ? std::move(delivery->data.observations) : std::vector<Observation>{};
    share(observations, *setup_.model, setup_.config.axis, !setup_.config.filter.traits().splits_states, communicator_);
    next_is_past_end_ = !observations.empty() && observations.back().time > run_.until();
    const bool taken = !observations.empty() && !next_is_past_end_;
    if (taken) assimilate(observations, delivery);
    if (next_is_past_end_) forcings_.try_out();
    if (communicator_.max(deliveries_ && deliveries_->has_news() ? 1 : 0) != 0) run_.report();
    return taken;
  }

  void assimilate(const std::vector<Observation>& observations, const std::optional<Delivery>& delivery) {
    std::vector<double> forcing_rows = delivery ? delivery->forcing_rows : std::vector<double>();
    communicator_.broadcast(forcing_rows);
    if (!delivery) forcings_.try_out(forcing_rows);
    std::string failure;
    try {
      for (std::size_t k = 0; k < observations.size() && !stopping_; ++k) {
        run_.assimilate(observations[k]);
        stopping_ = k + 1 < observations.size() && run_.timetable.check(run_.state().index).stop;
      }
    } catch (const WindowGivenUp&) {  // the file is not to blame, and stays in the inbox
      run_.resume();
      throw;
    } catch (const RunError& error) {
      failure = error.what();
    }
    if (stopping_ || !failure.empty()) {
      const bool lost_a_checkpoint = run_.resume();
      communicator_.on_root([&] {
        if (lost_a_checkpoint) deliveries_->take_back_lost();
        if (!failure.empty()) deliveries_->reject(*delivery, failure);
      });
      return;
    }
    forcings_.keep(forcing_rows);
    if (delivery) {
      run_.record.add_file(delivery->digest, forcing_rows);
      doubt_forecast(observations.back());
      job_.observer.inform(delivery->data.account);
      for (const std::string& caution : delivery->data.cautions) job_.warn(run_.record.warnings, {"data", caution});
    }
    run_.checkpoint();
    run_.publish();
    communicator_.on_root([&] { deliveries_->mark_done(*delivery); });
  }

  const Job& job_;
  Setup& setup_;
  Communicator& communicator_;
  DeliveredForcings forcings_{setup_};
  RecordedRun run_;
  std::optional<Deliveries> deliveries_;
  bool stopping_ = false;
  bool next_is_past_end_ = false;
};

}  // namespace

RunOutcome serve_job(const Job& job, const ServiceOptions& options) {
  if (!job.destination.folder) throw InputError("a service needs a folder, for its checkpoints; name one");
  Setup setup(job.problem, job.communicator, DataSupply::deliveries);
  if (setup.config.data.every)
    Origin{setup.config.path, 0, "data.every"}.refuse(
        "a service orders its files by their times; give the rows a time column");
  return Service(job, options, setup).run();
}

}  // namespace ipf::impl
