!> Refines and certifies a start the quick way, which is enough for all but hard problems.
module quick_finish
   use dense_dp, only: frobenius
   use fast_equation, only: fast_riccati_equation
   use kinds, only: dp
   use outcomes, only: certified, outcome, unknown
   use polish_dp, only: publish
   use problem_dp, only: riccati_problem
   use refinement_dp, only: noise_goal, refine
   use requests, only: request
   use twofold_dp, only: plain, set_twofold
   use unit_systems, only: units
   implicit none
   private
   public :: finish_quickly

   !> From this order on, single precision pays for the extra steps that it needs.
   integer, parameter, public :: single_from = 32

contains

   !> Sets `answer` only if `done`. A `rough` start has a few digits at most. Without refinement,
   !> one Newton step is taken just to see that the start is near a stabilizing solution.
   !>
   !> The certificate is Kantorovich's: the Smith iteration shows a closed loop to be stable, and
   !> by how much, and what X has moved since, or may still, is a fraction of that.
   subroutine finish_quickly(p, u, asked, start, rough, single, answer, done)
      type(riccati_problem), intent(in), target :: p
      type(units), intent(in) :: u
      type(request), intent(in) :: asked
      real(dp), intent(in), contiguous :: start(:, :)
      logical, intent(in) :: rough, single
      type(outcome), intent(inout) :: answer
      logical, intent(out) :: done
      type(fast_riccati_equation) :: eq
      real(dp), allocatable :: x(:, :, :), start_gain(:, :)
      real(dp) :: error

      done = .false.
      if (asked%anti .or. asked%has_selection) return
      call eq%set_up(p, u, asked)
      eq%single = single
      eq%hasty = .true.
      eq%single_derivative%lean = asked%is_as_laub()
      eq%double_derivative%lean = asked%is_as_laub()
      eq%max_drift = merge(1e-4_dp, 1e-7_dp, single)
      allocate (x(p%n, p%n, 2))
      call set_twofold(x, start)
      if (.not. asked%refine) then
         eq%max_steps = 1
         call refine(eq, x, plain, error)
         if (.not. error <= 1e-6_dp) return
         start_gain = eq%f%k(:, :, 1)
         if (eq%last_move > 0.25_dp) call set_twofold(x, start)
      end if
      if (asked%refine .or. eq%last_move > 0.25_dp) then
         eq%max_steps = 8
         call refine(eq, x, merge(plain, eq%level_for(0.0_dp), rough), error)
         if (.not. (error <= 2*noise_goal .and. eq%last_move <= 0.01_dp)) return
         if (.not. asked%refine) then
            if (frobenius(x(:, :, 1) - start) > 1e-8_dp*frobenius(start)) return
         end if
      end if
      ! The last residual had no correction, so the step broke down.
      if (.not. allocated(eq%b_dk)) return
      if (eq%total_move > 0.25_dp) then
         call eq%linearize(done)
         if (.not. done) return
      end if

      done = .true.
      answer%verdict = certified
      ! To make room for the answer.
      deallocate (eq%f%closed_loop, eq%b_dk)
      if (allocated(answer%poles)) deallocate (answer%poles)
      if (asked%refine) then
         eq%dk = eq%f%k(:, :, 1) + (eq%f%k(:, :, 2) + eq%dk)
         call publish(x(:, :, 1), eq%dk, u, error, answer)
      else
         x(:, :, 1) = start
         call publish(x(:, :, 1), start_gain, u, error, answer)
         answer%error = unknown
      end if
   end subroutine finish_quickly
end module quick_finish
